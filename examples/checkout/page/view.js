// Turns purchases and books into words. It keeps no state.

import { stateOf } from "./pay.js";

export const $ = (id) => document.getElementById(id);
const money = (cents) => (cents / 100).toLocaleString("en", { style: "currency", currency: "USD" });
const sum = (rows) => rows.reduce((total, { cents }) => total + cents, 0);

const REASONS = {
  declined: "the card was declined",
  not_confirmed: "you refused at the bank",
  abandoned: "nobody answered the bank in time",
  unavailable: "the mugs are sold out",
  unwritable: "the order could not be written",
  request_undone: "the shop could not finish it",
  key_closed: "the request never went through, and has been called off",
};
const reasonFor = (code) => REASONS[code] ?? "the shop refused";

export function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

/** A screen reader repeats a status whenever it is written, so this writes only what is new. */
export function say(id, text, className = "") {
  if ($(id).textContent !== text) $(id).textContent = text;
  $(id).className = className;
}

/** What the books have of one purchase. */
export function entriesOf(purchase, books) {
  const isOwn = ({ key }) => key === purchase.key;
  const [holds, charges] = [books.holds.filter(isOwn), books.charges.filter(isOwn)];
  const orders = books.orders.filter(({ charge }) => charges.some(({ id }) => id === charge));
  return { holds, charges, orders, isMailed: orders.some(({ id }) => books.mailed.includes(id)) };
}

/** A scene's sentence, and its colour. */
export function describe(scene, purchase, books, areBooksBehind) {
  const entries = entriesOf(purchase, books);
  const [outcome, colour] = scene.isUnguarded ? withoutIdem(entries, areBooksBehind) : withIdem(purchase, entries);
  const added = scene.adds?.({ ...purchase, isMailed: entries.isMailed, isSettled: colour !== "unknown" });
  return [added ? `${outcome} ${added}` : outcome, colour];
}

function withIdem(purchase, { holds, charges, orders }) {
  const order = orders[0] ?? purchase.order;
  if (order) return [`Paid ${money(order.cents)} once, for order ${order.id}.${order.refunded ? " It has since been refunded." : ""}`, "paid"];
  if (stateOf(purchase) === "unpaid") {
    const refunds = charges.filter(({ refunded }) => refunded);
    const refund = refunds.length ? ` The charge of ${money(sum(refunds))} was refunded.` : "";
    const stock = holds.some(({ state }) => state === "released") ? " The stock is back." : "";
    return [`Not paid: ${reasonFor(purchase.refusal)}.${refund}${stock}`, "unpaid"];
  }
  if (purchase.choice === "walk-away") return ["You have walked away. The shop keeps the mug until the 30 seconds are up.", "unknown"];
  if (purchase.choice) return ["The bank has its answer, and the shop is yet to hear of it.", "unknown"];
  if (purchase.bank) return ["The bank asks you to confirm this payment within 30 seconds.", "unknown"];
  return ["Not yet known. The page keeps asking the shop, and needs no second payment.", "unknown"];
}

function withoutIdem({ charges, orders }, areBooksBehind) {
  if (areBooksBehind) return ["Not known until the books have been read.", "unknown"];
  if (charges.length > 1) return [`Charged ${charges.length} times for one purchase, ${money(sum(charges))} in all.`, "wrong"];
  if (orders.length) return [`Paid ${money(sum(orders))} once, for order ${orders[0].id}.`, "paid"];
  if (charges.length) return [`Charged ${money(sum(charges))}, and there is no order. Nothing will ever mend that.`, "wrong"];
  return ["The books show no charge. Without idem, a client cannot ask whether one is still to come.", "wrong"];
}

/** A line of the timeline for a reply. */
export function wordsFor(reply, answer) {
  const replayed = reply.headers.has("Idempotent-Replayed");
  if (reply.status === 201) return `The shop ${replayed ? "sent the stored" : "answered with the"} receipt for order ${answer.id}.`;
  if (reply.status === 202) return "The shop answered that the bank wants a confirmation.";
  if (answer.code === "in_progress") return "The shop answered that it is still working on this key.";
  if (answer.code === "key_reused") return "The shop refused, because this key belongs to another cart.";
  if (reply.status < 500) return `The shop answered that ${reasonFor(answer.code)}.`;
  return `The shop failed${reply.headers.has("Idempotent-Resuming") ? ", and said that it will carry on by itself" : ""}.`;
}

/** The lines of the timeline that the books bear out. */
export function factsOf({ holds, charges, orders, isMailed }) {
  const again = (place) => (place ? ` (${place + 1})` : "");
  return [
    ...holds.map((_, place) => `A mug was reserved${again(place)}.`),
    ...charges.map(({ cents }, place) => `The gateway charged ${money(cents)}${again(place)}.`),
    ...orders.map(({ id }) => `Order ${id} was written.`),
    ...(isMailed ? ["The receipt was mailed."] : []),
    ...charges.filter(({ refunded }) => refunded).map(({ cents }) => `The gateway refunded ${money(cents)}.`),
    ...holds.filter(({ state }) => state === "released").map(() => "The mug went back on the shelf."),
  ];
}

export function showTimeline(lines) {
  const item = ({ label, text }) => element("li", {}, text, element("small", {}, label));
  const made = element("ol", {}, ...lines.map(item));
  if ($("timeline").innerHTML !== made.innerHTML) $("timeline").replaceChildren(...made.children);
}

/** Takes each user's books. */
export function showBooks(everyones, isReachable) {
  const all = (list) => everyones.flatMap((books) => books[list]);
  const [charges, orders] = [all("charges"), all("orders").filter(({ refunded }) => !refunded)];
  const lists = { charges, refunds: charges.filter(({ refunded }) => refunded), orders };
  for (const [id, rows] of Object.entries(lists)) {
    say(id, `${rows.length}`);
    say(`${id}-total`, money(sum(rows)));
  }
  const held = all("holds").filter(({ state }) => state === "held").length;
  say("held", `${held}`);

  const owed = sum(charges) - sum(lists.refunds) - sum(orders);
  if (isReachable === undefined) say("balance", "Reading the books.", "unknown");
  else if (isReachable === false) say("balance", "The shop does not answer, so these figures may be out of date.", "unknown");
  else if (owed) say("balance", `${money(Math.abs(owed))} is ${owed > 0 ? "charged with no order" : "ordered with no charge"}.`, "unknown");
  else if (held) say("balance", "Stock is held for a purchase that has not ended.", "unknown");
  else say("balance", "The books balance: charges less refunds equal orders, and no stock is held.", "paid");
}
