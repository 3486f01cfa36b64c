// Three linked panes: three planes of one scan, or one plane before, after and as their difference.
const grey = (level) => 0xff000000 | (0x010101 * Math.max(0, Math.min(255, Math.round(level))));
const stateOf = (item) => (item.decision ? (item.counts ? "accepted" : "rejected") : item.counts ? "counted" : "possible");

class Viewer {
  // `onClick` gets the voxel, the item there if any, and the event.
  constructor(onClick) {
    this.panes = [...byId("panes").children].map((figure) => new Pane(figure));
    this.active = this.panes[0];
    this.panes.forEach((pane) => this.listen(pane, onClick));
    for (const id of ["zoom", "level", "width", "outlines", "structures"]) {
      byId(id).addEventListener("input", () => this.draw(id === "zoom"));
    }
    byId("reset").addEventListener("click", () => this.reset());
    new ResizeObserver(() => this.draw()).observe(byId("panes"));
    const style = getComputedStyle(document.body);
    this.colours = Object.fromEntries(Object.keys(DASHES).map((state) => [state, style.getPropertyValue(`--${state}`)]));
  }

  // `imageAt` gives the voxels at a path, or nothing until they have arrived.
  open(scan, imageAt) {
    const cursor = scan.shape.map((size) => size >> 1);
    const voxels = scan.shape.reduce((product, size) => product * size);
    this.view = { shape: scan.shape, spacing: scan.spacing, cursor, centre: [...cursor] };
    Object.assign(this, { scan, imageAt, items: [], chosen: null, pairAxis: null, owners: new Uint16Array(voxels) });
    this.labelColours = new Uint32Array(256);
    for (const [label, colour] of Object.entries(scan.colours)) {
      const [red, green, blue] = [1, 3, 5].map((start) => parseInt(colour.slice(start, start + 2), 16));
      this.labelColours[label] = 0xff000000 | (blue << 16) | (green << 8) | red;
    }
    this.resetWindow();
  }

  resetWindow() {
    byId("level").value = 0.85 * this.scan.bright;
    byId("width").value = 1.4 * this.scan.bright;
  }

  reset() {
    this.resetWindow();
    byId("zoom").value = 0;
    this.draw(true);
  }

  setItems(items) {
    this.items = items;
    this.owners.fill(0);
    // Where two overlap, the one that counts is painted last.
    for (const counts of [false, true]) {
      items.forEach((item, index) => {
        if (item.counts !== counts) return;
        const bytes = Uint8Array.from(atob(item.voxels), (char) => char.charCodeAt(0));
        for (const voxel of new Uint32Array(bytes.buffer)) this.owners[voxel] = index + 1;
      });
    }
  }

  itemAt([x, y, z]) {
    const [width, depth] = this.view.shape;
    return this.items[this.owners[x + width * (y + depth * z)] - 1];
  }

  moveTo(voxel, recentre) {
    this.view.cursor = voxel.map((index, axis) => Math.max(0, Math.min(this.view.shape[axis] - 1, index)));
    this.draw(recentre);
  }

  step(slices, pane = this.active) {
    this.moveTo(this.view.cursor.map((index, axis) => index + (axis === pane.axis ? slices : 0)));
  }

  nudge(id, by) {
    byId(id).value = Number(byId(id).value) + by;
    this.draw(id === "zoom");
  }

  draw(recentre) {
    if (!this.view || byId("scan").hidden) return;
    if (recentre) this.view.centre = [...this.view.cursor];
    this.view.zoom = 2 ** byId("zoom").value;
    const isPair = this.pairAxis !== null;
    byId("panes").classList.toggle("pair", isPair);
    const [level, width] = [Number(byId("level").value), Number(byId("width").value)];
    const greys = Uint32Array.from({ length: 256 }, (_, value) => grey(255 * ((value - level) / width + 0.5)));
    const now = this.imageAt(`images/${this.contrast}`);
    const before = isPair && this.imageAt(`earlier/${this.contrast}`);
    const labels = byId("structures").checked && this.imageAt("images/structures");
    const own = { colourOf: now && ((index) => greys[now[index]]) };
    // Where only one session shows the head, there is no difference to show.
    const difference = (index) => grey(128 + (now[index] && before[index] ? (510 * (now[index] - before[index])) / width : 0));
    const contents = !isPair ? [own, own, own] : [
      { title: `Before (${this.scan.earlier.session})`, colourOf: before && ((index) => greys[before[index]]) },
      { title: `After (${this.scan.session})`, ...own },
      { title: "Difference", colourOf: now && before && difference },
    ];
    const looks = this.items.map((item) => ({ state: stateOf(item), colour: this.colours[stateOf(item)], chosen: item === this.chosen }));
    this.panes.forEach((pane, place) => pane.place(this.view, this.pairAxis ?? 2 - place));
    this.panes.forEach((pane, place) => {
      pane.clear(contents[place].title);
      if (contents[place].colourOf) pane.paint(contents[place].colourOf, true);
      if (labels) pane.paint((index) => this.labelColours[labels[index]], false, 0.35);
      // Of a pair, two pictures stay free of outlines, so that the change can be judged without them.
      if (byId("outlines").checked && (!isPair || place === 1)) pane.outline(this.owners, looks);
      pane.mark();
    });
    byId("panes").dataset.ready = contents.every((content) => content.colourOf);
  }

  listen(pane, onClick) {
    const { canvas, slider } = pane;
    let drag = null;
    let scrolled = 0;
    slider.addEventListener("input", () => this.step(slider.value - this.view.cursor[pane.axis], pane));
    canvas.addEventListener("contextmenu", (event) => event.preventDefault());
    canvas.addEventListener("pointerenter", () => (this.active = pane));
    canvas.addEventListener("wheel", (event) => {
      event.preventDefault();
      if (event.ctrlKey) return this.nudge("zoom", -0.15 * Math.sign(event.deltaY));
      // A touchpad sends many small steps.
      scrolled += event.deltaMode ? 40 * event.deltaY : event.deltaY;
      if (Math.abs(scrolled) < 40) return;
      this.step(-Math.sign(scrolled), pane);
      scrolled = 0;
    }, { passive: false });
    canvas.addEventListener("pointerdown", (event) => {
      canvas.setPointerCapture(event.pointerId);
      drag = { button: event.button, x: event.clientX, y: event.clientY, moved: false };
    });
    canvas.addEventListener("pointermove", (event) => {
      const [across, down] = drag ? [event.clientX - drag.x, event.clientY - drag.y] : [0, 0];
      if (!drag || (!drag.moved && Math.hypot(across, down) < 5)) return;
      Object.assign(drag, { x: event.clientX, y: event.clientY, moved: true });
      if (drag.button === 2) {
        byId("width").value = Number(byId("width").value) + across;
        return this.nudge("level", down);
      }
      for (const [side, pixels, extent] of [[pane.x, across, pane.width], [pane.y, down, pane.height]]) {
        this.view.centre[side.index] = side.count - 0.5 - (extent / 2 - side.start - pixels) / side.size;
      }
      this.draw();
    });
    canvas.addEventListener("pointerup", (event) => {
      if (drag?.button === 0 && !drag.moved) {
        const voxel = pane.voxelAt(event.offsetX, event.offsetY);
        // The pane that was clicked stays still, and the others follow.
        this.view.centre = this.view.centre.map((index, axis) => (axis === pane.axis ? voxel[axis] : index));
        this.moveTo(voxel);
        onClick(voxel, this.itemAt(voxel), event);
      }
      drag = null;
    });
  }
}
