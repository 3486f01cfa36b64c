// Talking to the server. Text from it is only ever set as textContent, so that a reason stays text.
const byId = (id) => document.getElementById(id);
const token = new URLSearchParams(location.search).get("token");
const plural = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;

function element(tag, text = "", className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

function showError(error) {
  byId("error").hidden = false;
  byId("error").firstElementChild.textContent = error.message;
}
byId("error").lastElementChild.addEventListener("click", () => (byId("error").hidden = true));

async function ask(path, body) {
  const headers = { Authorization: `token ${token}`, "Content-Type": "application/json" };
  const options = body ? { method: "POST", body: JSON.stringify(body), keepalive: true } : {};
  const response = await fetch(`api/${path}`, { headers, ...options }).catch(() => {
    throw new Error("The server does not answer. Start the review command again, and open the address that it prints.");
  });
  if (!response.ok) throw new Error((await response.json()).error);
  const isJson = response.headers.get("Content-Type").includes("json");
  return isJson ? response.json() : new Uint8Array(await response.arrayBuffer());
}

// Decisions are sent one after another, so that they are saved in the order in which they were made.
const outbox = { last: Promise.resolve(), waiting: 0 };

function save(scan, decision) {
  const body = { reviewer: byId("reviewer").value, ...decision };
  outbox.waiting += 1;
  byId("saving").textContent = "Saving…";
  const sent = outbox.last.then(() => ask(`${scan.path}/decisions`, body));
  outbox.last = sent
    .then(
      () => "Saved",
      (error) => showError(new Error(`Your decision to ${decision.action} in ${scan.name} was not saved. ${error.message}`)),
    )
    .then((outcome) => {
      outbox.waiting -= 1;
      if (!outbox.waiting) byId("saving").textContent = outcome ?? "Not saved";
    });
  return sent.catch(() => null);
}
addEventListener("beforeunload", (event) => outbox.waiting && event.preventDefault());

// A name that was typed outlasts a reload of this tab.
byId("reviewer").value = sessionStorage.getItem(token) ?? byId("reviewer").value;
byId("reviewer").addEventListener("input", (event) => sessionStorage.setItem(token, event.target.value));
