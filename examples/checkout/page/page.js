import { forgetKey, keyFor, withRetries } from "./pay.js";

const $ = (id) => document.getElementById(id);
const money = (cents) => (cents / 100).toLocaleString("en", { style: "currency", currency: "USD" });
const signIn = (user) => ({ Authorization: `Bearer ${user}` });

const products = await (await fetch("products")).json();
const quantities = JSON.parse(sessionStorage.getItem("cart")) ?? { mug: 1 };
let paying = 0;
/** The resumed orders that are in the timeline, or came before it. */
let shown;

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function bodyOf(cart) {
  const items = products.map(({ sku }) => ({ sku, quantity: cart[sku] })).filter((item) => item.quantity > 0);
  return JSON.stringify({ items });
}

function showCart() {
  const total = products.reduce((sum, { sku, cents }) => sum + cents * (quantities[sku] ?? 0), 0);
  $("pay").textContent = `Pay ${money(total)}`;
  $("key").textContent = keyFor(bodyOf(quantities));
}

async function booksOf(user) {
  return (await fetch("orders", { headers: signIn(user) })).json();
}

/** Shows the charges, and adds to the timeline each order that the shop has finished by itself. */
async function showBooks() {
  const books = { alice: await booksOf("alice"), bob: await booksOf("bob") };
  const resumed = Object.values(books).flatMap((own) => own.orders.filter(({ id }) => own.resumed.includes(id)));
  for (const [user, { charges }] of Object.entries(books)) $(`charges-${user}`).textContent = charges.length;
  for (const { id, cents } of resumed.filter(({ id }) => shown && !shown.has(id))) {
    track("idem, in the server, with no client")("resumed", `finished order ${id}, ${money(cents)}`);
  }
  shown = new Set([...(shown ?? []), ...resumed.map(({ id }) => id)]);
}

/** Adds a request to the timeline, and returns the function that fills in how it ended. */
function track(description) {
  const [badge, detail] = [element("b", { className: "sent" }, "sent"), element("small")];
  $("timeline").prepend(element("li", {}, badge, element("span", {}, description, detail)));
  return (verdict, text) => {
    badge.className = badge.textContent = verdict;
    detail.textContent = text;
  };
}

async function pay({ user = "alice", cart = quantities, loseReply = false, leave = false } = {}) {
  const [key, body, gateway] = [keyFor(bodyOf(quantities)), bodyOf(cart), leave ? "fail" : $("gateway").value];
  const path = $("unguarded").checked ? "unguarded/checkout" : "checkout";

  async function send(attempt) {
    const ended = track(`${user}, /${path}, key ${key.slice(0, 8)}${attempt > 1 ? `, retry ${attempt - 1}` : ""}`);
    const headers = { ...signIn(user), "Content-Type": "application/json", "Idempotency-Key": key };
    if (gateway && attempt === 1) headers["X-Simulate"] = gateway;
    try {
      const reply = await fetch(path, { method: "POST", headers, body, signal: AbortSignal.timeout(10_000) });
      const answer = await reply.json();
      if (loseReply && attempt === 1) throw new Error("the reply never arrived");

      const text = reply.ok ? `order ${answer.id}, ${money(answer.cents)}` : answer.code;
      const refused = reply.headers.get("Content-Type") === "application/problem+json";
      ended(reply.headers.has("Idempotent-Replayed") ? "replayed" : refused ? "refused" : "ran", `${reply.status} ${text}`);
      const failure = reply.headers.has("Idempotent-Resuming") ? "The shop is still finishing this order." : `Not paid: ${answer.detail}`;
      return { status: reply.status, headers: reply.headers, message: reply.ok ? `Paid by ${user}: ${text}.` : failure };
    } catch (error) {
      ended("lost", error.message);
      throw error;
    }
  }

  paying++;
  document.body.ariaBusy = true;
  $("result").textContent = "Paying…";
  const unanswered = { message: "The shop does not answer. Press Pay again: it is safe." };
  $("result").textContent = (await (leave ? sendAndLeave(send) : withRetries(send)).catch(() => unanswered)).message;
  await showBooks().catch(() => {});
  document.body.ariaBusy = --paying > 0;
}

/** Sends one request, and then only watches the shop's books. */
async function sendAndLeave(send) {
  const [before, reply] = [shown.size, await send(1)];
  if (reply.status !== 500) return reply;
  for (let look = 0; look < 25 && shown.size === before; look++) {
    await new Promise((resume) => setTimeout(resume, 200));
    await showBooks();
  }
  return { message: shown.size > before ? "No retry was sent, and the order was written all the same." : "Charged, and there is no order." };
}

for (const { sku, name, cents } of products) {
  const input = element("input", { id: sku, type: "number", min: 0, max: 99, value: quantities[sku] ?? 0 });
  input.oninput = () => {
    quantities[sku] = Math.min(Math.max(Math.trunc(input.valueAsNumber) || 0, 0), 99);
    sessionStorage.setItem("cart", JSON.stringify(quantities));
    showCart();
  };
  $("cart").append(element("label", { className: "row" }, `${name}, ${money(cents)}`, input));
}

$("pay").onclick = () => pay();
$("double-click").onclick = () => [pay(), pay()];
$("lose-reply").onclick = () => pay({ loseReply: true });
$("never-return").onclick = () => {
  // A key that has been paid with would only replay.
  $("new-purchase").click();
  pay({ leave: true });
};
$("other-user").onclick = () => pay({ user: "bob" });
$("changed-cart").onclick = async () => {
  // A key can be reused only once it has been used.
  await pay();
  await pay({ cart: { ...quantities, tea: (quantities.tea ?? 0) + 1 } });
};
$("new-purchase").onclick = () => {
  forgetKey();
  showCart();
  $("result").textContent = "";
};

showCart();
await showBooks();
document.body.ariaBusy = false;
