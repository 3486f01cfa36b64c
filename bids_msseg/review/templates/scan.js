// The review of one scan: its lesions or changes, one after another, and the decisions on them.
const KINDS = { lesion: "Lesion", possible: "Possible lesion", added: "Added lesion", erased: "Erased lesion", unlisted: "Faint candidate", change: "Accepted change" };
const PAST = { accept: "Accepted", reject: "Rejected", add: "Added", approve: "Approved", exclude: "Excluded" };
const viewer = new Viewer(clicked);
// The open scan: `about` is the server's latest word on it, and `changes` the same of its changes.
let opened = null;

const showsChanges = () => viewer.pairAxis !== null;
const samePlace = (a, b) => a.every((mm, axis) => Math.abs(mm - b[axis]) < 0.02);

function signature({ action, reviewer, date, reason }) {
  const when = date ? ` on ${date.replace("T", " ").replace(/:\d\dZ$/, " UTC")}` : "";
  return `${PAST[action.split("-")[0]]}${reviewer ? ` by ${reviewer}` : ""}${when}${reason ? `: ${reason}` : ""}`;
}

function nameOf(item) {
  const number = item.number ? ` ${item.number}` : "";
  if (!showsChanges()) return KINDS[item.kind] + number + (item.enhancing ? ", enhancing" : "");
  return `Lesion${number}: ${item.possible ? "possibly " : ""}${item.kind === "stable" ? "changed" : item.kind}`;
}

async function openScan(name) {
  const own = (opened = { name, path: `scans/${encodeURIComponent(name)}`, images: new Map(), asked: 0 });
  byId("title").textContent = name;
  byId("panes").dataset.ready = false;
  const about = await ask(own.path);
  if (opened !== own) return;
  Object.assign(own, { about, version: about.version });
  byId("scan").hidden = false;
  byId("reason").value = "";
  byId("modes").hidden = !about.earlier;
  byId("modes").lastElementChild.textContent = `Changes since ${about.earlier?.session} (${about.changes})`;
  viewer.open(about, (path) => imageAt(own, path));
  await setMode("lesions");
}

function imageAt(own, path) {
  if (!own.images.has(path) && !path.endsWith("undefined")) {
    own.images.set(path, null);
    ask(`${own.path}/${path}`).then((voxels) => {
      own.images.set(path, voxels);
      if (opened !== own) return;
      viewer.draw();
      // The other contrasts follow unasked, one at a time.
      const missing = own.about.contrasts.find((name) => !own.images.has(`images/${name}`));
      if (missing) imageAt(own, `images/${missing}`);
    }, showError);
  }
  return own.images.get(path);
}

function press(group, value) {
  for (const button of byId(group).children) button.setAttribute("aria-pressed", button.value === String(value));
}

function setContrast(name) {
  press("contrasts", (viewer.contrast = name));
  viewer.draw();
}

function setAdding(adding) {
  byId("add").setAttribute("aria-pressed", adding);
  byId("panes").classList.toggle("adding", adding);
}

async function setMode(mode) {
  const own = opened;
  if (mode === "changes") {
    imageAt(own, `earlier/${own.about.earlier.contrasts[0]}`);
    await outbox.last;
    byId("saving").textContent = "Loading changes…";
    own.changes = await ask(`${own.path}/changes`).finally(() => outbox.waiting || (byId("saving").textContent = ""));
    if (opened !== own) return;
  }
  viewer.pairAxis = mode === "changes" ? 2 : null;
  press("modes", mode);
  press("planes", 2);
  setAdding(false);
  byId("shift").hidden = showsChanges();
  byId("planes").hidden = !showsChanges();
  const contrasts = (showsChanges() ? own.about.earlier : own.about).contrasts;
  byId("contrasts").replaceChildren(...contrasts.map((name) => Object.assign(element("button", name), { value: name })));
  viewer.chosen = null;
  showState();
  setContrast(contrasts[0]);
  choose(viewer.items.find((item) => !item.decision) ?? viewer.items[0]);
}

function describeLoad() {
  const { load } = opened.about;
  if (!load) return "Lesions were not modelled";
  const amount = (ml, count) => `${ml.toFixed(2)} ml in ${plural(count, "lesion")}`;
  const lines = [amount(load.ml, load.count), `Automatic: ${amount(load.automatic_ml, load.automatic_count)}`];
  const counted = (kind) => `${opened.changes.counts[kind] ?? 0} ${kind}`;
  if (showsChanges()) lines.push(["new", "enlarging", "shrinking", "gone"].map(counted).join(", "));
  return lines.join("\n");
}

function showState() {
  const { about } = opened;
  const { items, problems } = showsChanges() ? opened.changes : about;
  // The same one stays chosen, or the one that has taken its place.
  const earlier = viewer.chosen;
  viewer.setItems(items);
  viewer.chosen = (earlier && items.find((item) => samePlace(item.position, earlier.position))) ?? (earlier && viewer.itemAt(earlier.voxel));
  byId("load").textContent = describeLoad();
  byId("notes").replaceChildren(...[...new Set([...about.reasons, ...about.problems, ...problems])].map((text) => element("li", text)));
  Object.assign(byId("verdict"), { textContent: about.verdict ? signature(about.verdict) : "", className: about.verdict?.action ?? "" });
  byId("add").disabled = showsChanges() || !about.load;
  listItems();
  showChosen();
}

function listItems() {
  byId("items").replaceChildren(...viewer.items.map((item) => {
    const row = element("li", nameOf(item));
    row.prepend(element("i", "", stateOf(item)));
    row.append(element("span", item.decision ? PAST[item.decision.action.split("-")[0]] : item.probability?.toFixed(2)));
    row.addEventListener("click", () => choose(item));
    return row;
  }));
}

function showChosen() {
  const { chosen, items } = viewer;
  const place = items.indexOf(chosen);
  [...byId("items").children].forEach((row, index) => row.setAttribute("aria-current", index === place));
  byId("items").children[place]?.scrollIntoView({ block: "nearest" });
  byId("accept").disabled = byId("reject").disabled = !chosen;
  byId("enhances").hidden = showsChanges() || !opened.about.contrasts.includes("Enhancement");
  byId("enhances").disabled = byId("enhances").hidden || !chosen?.counts;
  byId("enhances").setAttribute("aria-pressed", Boolean(chosen?.enhancing));
  const lines = [`${items.filter((item) => item.decision).length} of ${items.length} decided`];
  if (chosen) {
    const facts = [`${Math.round(chosen.mm3)} mm³`, chosen.region?.replaceAll("-", " "), chosen.probability && `probability ${chosen.probability.toFixed(2)}`];
    if (chosen.enhancement != null) facts.push(`enhancement ${Math.round(100 * chosen.enhancement)}%`);
    const state = chosen.decision ? signature(chosen.decision) : chosen.counts ? "Counted, unless you reject it" : "Not counted, unless you accept it";
    lines.unshift(nameOf(chosen), facts.filter(Boolean).join(", "), state);
  }
  byId("current").textContent = lines.join("\n");
}

function choose(item) {
  viewer.chosen = item;
  showChosen();
  viewer.moveTo(item?.voxel ?? viewer.view.cursor, true);
}

function stepThrough(by) {
  const { items, chosen } = viewer;
  choose(items.at(chosen ? (items.indexOf(chosen) + by) % items.length : Math.min(by, 0)));
}

// Another reviewer, or a run, may have changed the scan too. An answer that a later decision has outdated is dropped.
async function refresh() {
  const own = opened;
  if (!own?.about || outbox.waiting) return;
  const asked = ++own.asked;
  const [about, changes] = await Promise.all([ask(own.path), showsChanges() && ask(`${own.path}/changes`)]);
  if (opened !== own || own.asked !== asked || (showsChanges() && !changes)) return;
  if (about.version !== own.version) return openScan(own.name);
  Object.assign(own, { about, changes });
  showState();
  viewer.draw();
}

// Returns what was saved, once the page shows it, or null if it was not saved.
async function decide(action, position) {
  const own = opened;
  own.asked += 1;
  const sent = save(own, { action, position, reason: byId("reason").value });
  byId("reason").value = "";
  const saved = await sent;
  await outbox.last;
  await refresh().catch(showError);
  return saved && opened === own && !outbox.waiting && saved;
}

function judge(action) {
  const { chosen, items } = viewer;
  if (!chosen) return;
  // The page does not wait for the server, so it must take back what could not be saved.
  const { counts, decision } = chosen;
  decide(action + (showsChanges() ? "-change" : ""), chosen.position).then((saved) => {
    if (saved !== null || !viewer.items.includes(chosen)) return;
    Object.assign(chosen, { counts, decision });
    listItems();
    choose(chosen);
  });
  Object.assign(chosen, { counts: action === "accept", decision: { action } });
  listItems();
  const place = items.indexOf(chosen);
  choose([...items.slice(place), ...items].find((item) => !item.decision) ?? chosen);
}

async function clicked(voxel, item, event) {
  if (byId("add").disabled || !(event.shiftKey || byId("panes").classList.contains("adding"))) {
    if (item) viewer.chosen = item;
  } else {
    setAdding(false);
    const position = opened.about.affine.map(([x, y, z, offset]) => x * voxel[0] + y * voxel[1] + z * voxel[2] + offset);
    if (await decide("add", position)) viewer.chosen = viewer.itemAt(voxel);
  }
  showChosen();
  viewer.draw();
}

async function undo() {
  const undone = await decide("undo");
  if (!undone) return;
  byId("saving").textContent = `Undone: ${undone.action}`;
  const item = undone.position && viewer.items.find((each) => samePlace(each.position, undone.position));
  if (item) choose(item);
}

function exclude() {
  byId("reason").value ||= prompt("Why is this scan to be left out?") ?? "";
  if (byId("reason").value) decide("exclude");
}

const nextContrast = () => {
  const names = [...byId("contrasts").children].map((button) => button.value);
  setContrast(names[(names.indexOf(viewer.contrast) + 1) % names.length]);
};
const BUTTONS = {
  next: () => stepThrough(1),
  previous: () => stepThrough(-1),
  accept: () => judge("accept"),
  reject: () => judge("reject"),
  add: () => setAdding(!byId("panes").classList.contains("adding")),
  enhances: () => decide(`${viewer.chosen.enhancing ? "reject" : "accept"}-enhancement`, viewer.chosen.position),
  approve: () => decide("approve"),
  undo,
  exclude,
};
for (const [id, act] of Object.entries(BUTTONS)) byId(id).addEventListener("click", act);
// A button that kept the focus after a click would decide again at the next press of the space bar.
byId("scan").addEventListener("click", (event) => event.detail && event.target.closest("button")?.blur());
const CHOICES = {
  modes: (mode) => setMode(mode).catch(showError),
  contrasts: setContrast,
  planes: (axis) => {
    press("planes", (viewer.pairAxis = Number(axis)));
    viewer.draw(true);
  },
};
for (const [id, act] of Object.entries(CHOICES)) {
  byId(id).addEventListener("click", (event) => event.target.value && act(event.target.value));
}

const CLICKS = { n: "next", p: "previous", a: "accept", r: "reject", d: "add", e: "enhances", u: "undo", o: "outlines", s: "structures" };
const KEYS = {
  c: nextContrast,
  "+": () => viewer.nudge("zoom", 0.25),
  "=": () => viewer.nudge("zoom", 0.25),
  "-": () => viewer.nudge("zoom", -0.25),
  arrowup: () => viewer.step(1),
  arrowdown: () => viewer.step(-1),
};
addEventListener("keydown", (event) => {
  const key = event.key.toLowerCase();
  if (byId("scan").hidden || event.altKey) return;
  if (event.target.matches("#reason, #reviewer")) {
    if (key === "enter" || key === "escape") event.target.blur();
    return;
  }
  const id = event.ctrlKey || event.metaKey ? key === "z" && "undo" : CLICKS[key];
  const act = id ? () => byId(id).click() : !event.ctrlKey && !event.metaKey && KEYS[key];
  if (!act) return;
  event.preventDefault();
  // A key that is held down must not decide a row of lesions unseen.
  if (!event.repeat || !["accept", "reject", "enhances", "undo"].includes(id)) act();
});
addEventListener("focus", () => refresh().catch(showError));
