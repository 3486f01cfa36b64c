// One slice on a canvas. Voxel axes point right, front and top, and both run against the screen's: radiological view.
const PLANES = [
  { name: "Sagittal", across: 1, down: 2, sides: "AP" },
  { name: "Coronal", across: 0, down: 2, sides: "RL" },
  { name: "Axial", across: 0, down: 1, sides: "RL" },
];
const DASHES = { counted: [], accepted: [], possible: [4, 3], rejected: [1.5, 3] };

class Pane {
  constructor(figure) {
    this.canvas = figure.querySelector("canvas");
    this.caption = figure.querySelector("span");
    this.slider = figure.querySelector("input");
    this.slice = document.createElement("canvas");
  }

  // `view` has the grid, the cursor, the centre and the zoom, which all panes share.
  place(view, axis) {
    const { across, down } = PLANES[axis];
    const [width, height] = [this.canvas.clientWidth, this.canvas.clientHeight];
    const mm = (along) => view.shape[along] * view.spacing[along];
    const perMm = view.zoom * Math.min(width / mm(across), height / mm(down));
    const along = (index, pixels) => {
      const [size, count] = [perMm * view.spacing[index], view.shape[index]];
      // The picture follows the centre, but leaves no margin while there is more of it to show.
      const spare = pixels - size * count;
      const wanted = pixels / 2 - size * (count - 0.5 - view.centre[index]);
      return { index, size, count, start: spare > 0 ? spare / 2 : Math.min(0, Math.max(spare, wanted)) };
    };
    Object.assign(this, { view, axis, width, height, x: along(across, width), y: along(down, height) });
  }

  toScreen(side, voxel) {
    return side.start + side.size * (side.count - 0.5 - voxel);
  }

  voxelAt(left, top) {
    const voxel = [...this.view.cursor];
    for (const [side, pixel] of [[this.x, left], [this.y, top]]) {
      const index = Math.round(side.count - 0.5 - (pixel - side.start) / side.size);
      voxel[side.index] = Math.max(0, Math.min(side.count - 1, index));
    }
    return voxel;
  }

  // Calls `visit` with the column, the row and the index in the volume of each voxel of the slice.
  eachVoxel(visit) {
    const { shape, cursor } = this.view;
    const strides = [1, shape[0], shape[0] * shape[1]];
    const [columns, rows, across, down] = [this.x.count, this.y.count, strides[this.x.index], strides[this.y.index]];
    for (let row = 0; row < rows; row++) {
      const first = cursor[this.axis] * strides[this.axis] + (rows - 1 - row) * down + (columns - 1) * across;
      for (let column = 0; column < columns; column++) visit(column, row, first - column * across);
    }
  }

  clear(title) {
    const ratio = devicePixelRatio;
    Object.assign(this.canvas, { width: this.width * ratio, height: this.height * ratio });
    this.pen = this.canvas.getContext("2d");
    this.pen.scale(ratio, ratio);
    const [slice, count] = [this.view.cursor[this.axis], this.view.shape[this.axis]];
    this.caption.textContent = `${title ?? PLANES[this.axis].name}, slice ${slice + 1} of ${count}`;
    Object.assign(this.slider, { max: count - 1, value: slice });
  }

  // `colourOf` gives a voxel's colour as the four bytes of a pixel.
  paint(colourOf, smooth, opacity = 1) {
    const { x, y, pen } = this;
    const picture = new ImageData(x.count, y.count);
    const pixels = new Uint32Array(picture.data.buffer);
    this.eachVoxel((column, row, index) => (pixels[row * x.count + column] = colourOf(index)));
    Object.assign(this.slice, { width: x.count, height: y.count }).getContext("2d").putImageData(picture, 0, 0);
    Object.assign(pen, { imageSmoothingEnabled: smooth, globalAlpha: opacity });
    pen.drawImage(this.slice, x.start, y.start, x.size * x.count, y.size * y.count);
    pen.globalAlpha = 1;
  }

  // `owners` has, at each voxel, the place from 1 of its item among `looks`.
  outline(owners, looks) {
    const { x, y, pen } = this;
    const slice = new Uint16Array((x.count + 2) * (y.count + 2));
    const line = x.count + 2;
    this.eachVoxel((column, row, index) => (slice[(row + 1) * line + column + 1] = owners[index]));
    const paths = new Map();
    slice.forEach((owner, at) => {
      if (!owner) return;
      if (!paths.has(owner)) paths.set(owner, new Path2D());
      const path = paths.get(owner);
      const [left, top] = [x.start + ((at % line) - 1) * x.size, y.start + (Math.floor(at / line) - 1) * y.size];
      const edge = (neighbour, fromX, fromY, toX, toY) => {
        if (slice[neighbour] === owner) return;
        path.moveTo(left + fromX * x.size, top + fromY * y.size);
        path.lineTo(left + toX * x.size, top + toY * y.size);
      };
      edge(at - line, 0, 0, 1, 0);
      edge(at + line, 0, 1, 1, 1);
      edge(at - 1, 0, 0, 0, 1);
      edge(at + 1, 1, 0, 1, 1);
    });
    for (const [owner, path] of paths) {
      const { state, colour, chosen } = looks[owner - 1];
      Object.assign(pen, { strokeStyle: colour, lineWidth: chosen ? 2 : 1.2 });
      pen.setLineDash(DASHES[state]);
      pen.stroke(path);
    }
    pen.setLineDash([]);
  }

  // The cursor is four ticks that leave the place itself free.
  mark() {
    const { pen, view } = this;
    const [left, top] = [this.x, this.y].map((side) => this.toScreen(side, view.cursor[side.index]));
    const gap = Math.max(14, (9 * this.x.size) / view.spacing[this.x.index]);
    Object.assign(pen, { strokeStyle: "#ffe95c", lineWidth: 1.5, fillStyle: "#fff", font: "bold 14px sans-serif" });
    pen.beginPath();
    for (const [across, down] of [[1, 0], [-1, 0], [0, 1], [0, -1]]) {
      pen.moveTo(left + across * gap, top + down * gap);
      pen.lineTo(left + across * (gap + 14), top + down * (gap + 14));
    }
    pen.stroke();
    Object.assign(pen, { shadowColor: "#000", shadowBlur: 4 });
    pen.fillText(PLANES[this.axis].sides[0], 6, 18);
    pen.fillText(PLANES[this.axis].sides[1], this.width - 16, 18);
  }
}
