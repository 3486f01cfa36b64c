function showSlice(figure) {
  const position = Number(figure.querySelector("input").value);
  const sides = figure.dataset.sides.split(",");
  figure.querySelector("svg").viewBox.baseVal.y = position * figure.dataset.height;
  figure.querySelector("output").textContent = `${position + 1} of ${sides.length} ${sides[position]}`;
  const ring = figure.querySelector(".ring");
  ring?.classList.toggle("off", ring.dataset.position !== String(position));
}

function showLesion(figure, row) {
  const [position, x, y, r] = JSON.parse(figure.dataset.rings)[row];
  const ring = figure.querySelector(".ring");
  ring.dataset.position = figure.querySelector("input").value = position;
  // The slices lie one under another.
  const place = { cx: x, cy: position * figure.dataset.height + y, r };
  for (const circle of ring.children) {
    for (const [name, value] of Object.entries(place)) circle.setAttribute(name, value);
  }
  showSlice(figure);
}

for (const viewer of document.querySelectorAll(".viewer")) {
  const figures = [...viewer.querySelectorAll("figure")];
  viewer.addEventListener("input", () => {
    const shown = [...viewer.querySelectorAll("input:checked")].map((input) => input.value);
    for (const layer of viewer.querySelectorAll("[data-layer]")) {
      layer.classList.toggle("off", !shown.includes(layer.dataset.layer));
    }
    figures.forEach(showSlice);
  });
  for (const button of viewer.querySelectorAll("button")) {
    button.addEventListener("click", () => {
      for (const figure of figures) showLesion(figure, button.value);
      viewer.querySelector("tr.shown")?.classList.remove("shown");
      button.closest("tr").classList.add("shown");
      viewer.querySelector(".slices").scrollIntoView({ block: "nearest" });
    });
  }
}

function sortBy(heading) {
  const table = heading.closest("table");
  const direction = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  for (const other of table.querySelectorAll("th")) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", direction > 0 ? "ascending" : "descending");
  const collator = new Intl.Collator("en", { numeric: true });
  const entries = [...table.tBodies[0].rows].map((row) => {
    const cell = row.cells[heading.cellIndex];
    const key = "value" in cell.dataset ? parseFloat(cell.dataset.value) : cell.textContent.trim();
    return { row, key, empty: key === "" || Number.isNaN(key) };
  });
  const compare = (a, b) => (typeof a === "number" ? a - b : collator.compare(a, b));
  // Empty cells go last in both directions.
  entries.sort((a, b) => (a.empty || b.empty ? a.empty - b.empty : direction * compare(a.key, b.key)));
  const body = table.tBodies[0];
  body.replaceChildren();
  for (const entry of entries) body.append(entry.row);
}

for (const heading of document.querySelectorAll(".sortable th")) {
  heading.addEventListener("click", () => sortBy(heading));
}

// A browser prints a folded part without its content.
let unfolded = [];
addEventListener("beforeprint", () => {
  unfolded = [...unfolded, ...document.querySelectorAll("details:not([open])")];
  for (const details of unfolded) details.open = true;
});
addEventListener("afterprint", () => {
  for (const details of unfolded.splice(0)) details.open = false;
});

document.getElementById("flagged-only")?.addEventListener("input", (event) => {
  document.getElementById("quality").classList.toggle("flagged-only", event.target.checked);
});
