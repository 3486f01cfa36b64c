{
  const sheet = document.getElementById("exclusion-sheet");
  const elsewhere = document.getElementById("elsewhere");
  // A scan is named by its first two cells in the table. A row with no session stands for all of them.
  const NO_SESSION = "n/a";
  const scanOf = (card) => `${card.dataset.participant}\t${card.dataset.session}`;
  const cards = new Map([...sheet.querySelectorAll(".card")].map((card) => [scanOf(card), card]));
  const pictured = [...cards.values()];
  const listed = new Map(JSON.parse(sheet.dataset.listed).map(([participant, session, reason]) => [`${participant}\t${session}`, reason]));

  // Each scan's decision is stored apart, so that two tabs cannot overwrite each other's work.
  // `tabled` holds the reasons that tables have had for it, which tells a new row from one that was since overruled.
  const prefix = `bids-msseg exclusions\t${location.pathname}\t${sheet.dataset.study}\t`;
  const unstored = new Map();
  let unsaved = false;

  function attempt(action) {
    try {
      return action();
    } catch {
      return null;
    }
  }

  function decision(scan) {
    const stored = unstored.get(scan) ?? attempt(() => JSON.parse(localStorage.getItem(prefix + scan)));
    return { rejected: false, reason: "", tabled: [], ...stored };
  }

  function decide(scan, change) {
    const changed = { ...decision(scan), ...change };
    unstored.set(scan, changed);
    attempt(() => {
      localStorage.setItem(prefix + scan, JSON.stringify(changed));
      unstored.delete(scan);
    });
  }

  function decidedScans() {
    const keys = (attempt(() => Object.keys(localStorage)) ?? []).filter((key) => key.startsWith(prefix));
    return [...new Set([...keys.map((key) => key.slice(prefix.length)), ...unstored.keys()])].sort();
  }

  function addCard(scan) {
    const card = elsewhere.querySelector("template").content.firstChild.cloneNode(true);
    const [participant, session] = scan.split("\t");
    Object.assign(card.dataset, { participant, session });
    card.querySelector("b").textContent = `${participant} ${session === NO_SESSION ? "(every scan)" : session}`;
    elsewhere.querySelector(".cards").append(card);
    elsewhere.hidden = false;
    cards.set(scan, card);
  }

  function draw() {
    for (const scan of decidedScans()) if (!cards.has(scan) && decision(scan).rejected) addCard(scan);
    let applied = true;
    for (const [scan, card] of cards) {
      const { rejected, reason } = decision(scan);
      const input = card.querySelector("input");
      card.classList.toggle("rejected", rejected);
      if (input.value !== reason) input.value = reason;
      applied &&= rejected === listed.has(scan);
    }
    const here = pictured.filter((card) => card.classList.contains("rejected")).length;
    const others = elsewhere.querySelectorAll(".rejected").length;
    sheet.querySelector("output").textContent = `${here} of ${pictured.length} rejected${others ? `, and ${others} more below` : ""}`;
    document.getElementById("sheet-state").textContent =
      (applied ? "" : "The results above do not follow this sheet yet. ") +
      (unstored.size ? "This browser does not keep your choices, so save before you leave." : "");
  }

  function reject(card, rejected) {
    const { participant, session } = card.dataset;
    decide(scanOf(card), { rejected });
    // A row for all sessions and a session that is kept would contradict each other.
    for (const [scan, other] of cards) {
      const follows = rejected ? session === NO_SESSION : other.dataset.session === NO_SESSION;
      if (follows && other.dataset.participant === participant) decide(scan, { rejected });
    }
    unsaved = true;
    draw();
  }

  for (const [scan, reason] of listed) {
    const { tabled } = decision(scan);
    if (!tabled.includes(reason)) decide(scan, { rejected: true, reason, tabled: [...tabled, reason] });
    if (!cards.has(scan)) addCard(scan);
  }
  draw();
  addEventListener("storage", draw);
  addEventListener("pageshow", draw);
  addEventListener("beforeunload", (event) => unsaved && unstored.size && event.preventDefault());

  sheet.addEventListener("input", (event) => {
    decide(scanOf(event.target.closest(".card")), { reason: event.target.value });
    unsaved = true;
  });
  sheet.addEventListener("keydown", (event) => {
    const card = event.target.closest(".card");
    if (!card || event.ctrlKey || event.metaKey || event.altKey) return;
    if (event.target.matches("input")) {
      if (event.key === "Enter" || event.key === "Escape") card.focus();
      return;
    }
    const across = getComputedStyle(card.parentElement).gridTemplateColumns.split(" ").length;
    const step = { ArrowRight: 1, ArrowLeft: -1, ArrowDown: across, ArrowUp: -across }[event.key];
    const key = event.key.toLowerCase();
    if (step) {
      const order = [...cards.values()];
      order[order.indexOf(card) + step]?.focus();
    } else if (key === "x" || key === "r") {
      reject(card, key === "r" || !card.classList.contains("rejected"));
      if (key === "r") card.querySelector("input").focus();
    } else {
      return;
    }
    event.preventDefault();
  });

  document.getElementById("save-exclusions").addEventListener("click", () => {
    const rows = [];
    for (const scan of decidedScans()) {
      const { rejected, reason, tabled } = decision(scan);
      if (!rejected) continue;
      // A spreadsheet would run some text as a formula.
      const text = (reason.replace(/\s+/g, " ").trim() || "rejected on review").replace(/^[=+@-]/, "'$&");
      decide(scan, { tabled: [...new Set([...tabled, text])] });
      rows.push(`${scan}\t${text.includes('"') ? `"${text.replaceAll('"', '""')}"` : text}\n`);
    }
    const link = document.createElement("a");
    link.href = URL.createObjectURL(new Blob(["participant_id\tsession_id\treason\n", ...rows], { type: "text/tab-separated-values" }));
    link.download = "exclusions.tsv";
    link.click();
    unsaved = false;
  });
}
