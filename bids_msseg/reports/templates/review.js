{
  const sheet = document.getElementById("review");
  const cards = [...sheet.querySelectorAll(".card")];
  const rejected = () => cards.filter((card) => card.classList.contains("rejected"));
  let unsaved = false;
  const count = () => (sheet.querySelector("output").textContent = `${rejected().length} of ${cards.length} rejected`);
  count();

  sheet.addEventListener("input", () => (unsaved = true));
  sheet.addEventListener("keydown", (event) => {
    const card = event.target.closest(".card");
    if (!card || event.ctrlKey || event.metaKey || event.altKey) return;
    if (event.target !== card) {
      if (event.key === "Enter" || event.key === "Escape") card.focus();
      return;
    }
    const across = getComputedStyle(card.parentElement).gridTemplateColumns.split(" ").length;
    const step = { ArrowRight: 1, ArrowLeft: -1, ArrowDown: across, ArrowUp: -across }[event.key];
    const key = event.key.toLowerCase();
    if (step) {
      cards[cards.indexOf(card) + step]?.focus();
    } else if (key === "x" || key === "r") {
      card.classList.toggle("rejected", key === "r" || undefined);
      if (key === "r") card.querySelector("input").focus();
      unsaved = true;
      count();
    } else {
      return;
    }
    event.preventDefault();
  });

  document.getElementById("save-exclusions").addEventListener("click", () => {
    const rows = rejected().map((card) => {
      const reason = card.querySelector("input").value.replace(/\s+/g, " ").trim() || "rejected on review";
      // A spreadsheet would run some text as a formula.
      const text = reason.replace(/^[=+@-]/, "'$&");
      const cell = text.includes('"') ? `"${text.replaceAll('"', '""')}"` : text;
      return `${card.dataset.participant}\t${card.dataset.session}\t${cell}\n`;
    });
    const link = document.createElement("a");
    link.href = URL.createObjectURL(new Blob(["participant_id\tsession_id\treason\n", ...rows], { type: "text/tab-separated-values" }));
    link.download = "exclusions.tsv";
    link.click();
    unsaved = false;
  });
  addEventListener("beforeunload", (event) => unsaved && event.preventDefault());
}
