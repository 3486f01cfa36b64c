// The list of scans, and which of the two pages the address asks for.
let scans = [];

function scanRow(scan) {
  const link = Object.assign(element("a", scan.name), { href: `#${encodeURIComponent(scan.name)}` });
  const decided = Math.min(scan.decided, scan.to_check);
  const cells = [
    element("td"),
    element("td", scan.status, scan.status),
    element("td", scan.expected_errors.toFixed(1), "number"),
    element("td", `${decided} of ${scan.to_check}`),
    element("td", scan.verdict ? signature({ action: scan.verdict, reviewer: scan.by }) : "To do", scan.verdict ?? ""),
    element("td", scan.reasons.join(" ")),
  ];
  cells[0].append(link);
  cells[3].prepend(Object.assign(element("progress"), { max: scan.to_check || 1, value: decided }));
  const row = element("tr");
  row.append(...cells);
  return row;
}

function filterList() {
  const sought = byId("find").value.trim().toLowerCase();
  [...byId("list").querySelector("tbody").rows].forEach((row, index) => {
    row.hidden = !scans[index].name.toLowerCase().includes(sought) || (byId("unfinished").checked && scans[index].verdict);
  });
}

async function showList() {
  byId("title").textContent = "Review";
  await outbox.last;
  scans = await ask("scans");
  if (opened) return;
  byId("overall").textContent = `${scans.filter((scan) => scan.verdict).length} of ${plural(scans.length, "scan")} done.`;
  byId("list").querySelector("tbody").replaceChildren(...scans.map(scanRow));
  filterList();
  byId("list").hidden = false;
}

async function goOnward() {
  await outbox.last;
  const all = await ask("scans");
  const place = all.findIndex((scan) => scan.name === opened.name);
  const next = [...all.slice(place + 1), ...all.slice(0, place)].find((scan) => !scan.verdict && scan.status !== "damaged");
  location.hash = next ? encodeURIComponent(next.name) : "";
}

function route() {
  const name = decodeURIComponent(location.hash.slice(1));
  opened = null;
  byId("list").hidden = byId("scan").hidden = true;
  byId("home").hidden = !name;
  byId("verdict").textContent = byId("saving").textContent = "";
  (name ? openScan(name) : showList()).catch(showError);
}

for (const id of ["find", "unfinished"]) byId(id).addEventListener("input", filterList);
byId("onward").addEventListener("click", () => goOnward().catch(showError));
addEventListener("hashchange", route);
route();
