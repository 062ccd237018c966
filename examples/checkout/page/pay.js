// The part to copy, with send.js: one key for each purchase, which every tab can find until the shop has settled it.

import { OutcomeUnknown, sendIdempotent } from "./send.js";

const PREFIX = "purchase ";
/** In this shop a refusal has taken back all that came before it. */
const REFUSALS = ["declined", "not_confirmed", "abandoned", "unavailable", "unwritable", "bad_cart", "request_undone", "key_closed"];
/** A request that the shop has not seen by now is called off. */
const ON_ITS_WAY = 10_000;
/** Within the endpoint's `ttl`. After that the shop has forgotten a paid key too. */
const REMEMBERED = 23 * 3600_000;

export const read = (id) => JSON.parse(localStorage.getItem(PREFIX + id));
export const forget = ({ id }) => localStorage.removeItem(PREFIX + id);

export function purchases() {
  const ids = Object.keys(localStorage).filter((name) => name.startsWith(PREFIX)).map((name) => name.slice(PREFIX.length));
  return ids.map(read).filter(Boolean).sort((one, other) => one.madeAt - other.madeAt);
}

/** Takes a `path`, `headers` and a `body`. The key is saved before anything is sent. */
export function begin(request) {
  const purchase = { id: crypto.randomUUID(), key: crypto.randomUUID(), madeAt: Date.now(), ...request };
  localStorage.setItem(PREFIX + purchase.id, JSON.stringify(purchase));
  return purchase;
}

/** It reads the purchase again first, since another tab may have changed it. */
export function update(purchase, change) {
  const saved = read(purchase.id);
  if (saved) localStorage.setItem(PREFIX + purchase.id, JSON.stringify(Object.assign(purchase, saved, change(saved))));
}

/** Only the shop's own word settles a purchase, and never a lack of news. */
export const stateOf = ({ order, refusal }) => (order ? "paid" : refusal ? "unpaid" : "unknown");

/** Its key would count as new, and be charged again. Only the shop's books still know how it ended. */
export const isForgotten = ({ madeAt }) => Date.now() - madeAt > REMEMBERED;

/** It is safe to call this for one purchase any number of times, and at once. */
export async function pay(purchase, send = fetch) {
  const { path, key, headers, body } = purchase;
  if (isForgotten(purchase)) throw new RangeError("the shop has forgotten this purchase's key");
  try {
    await note(purchase, await sendIdempotent(path, key, { headers, body }, send));
  } catch (error) {
    // `ask` finds out.
    if (!(error instanceof OutcomeUnknown)) throw error;
  }
}

/** Asks where a purchase stands, which runs nothing. */
export async function ask(purchase) {
  const { path, key, headers, madeAt } = purchase;
  // A 404 to DELETE is proof, because the shop then refuses the key.
  const method = Date.now() - madeAt > ON_ITS_WAY && !isForgotten(purchase) ? "DELETE" : "GET";
  const reply = await fetch(`${path}/${encodeURIComponent(key)}`, { method, headers, signal: AbortSignal.timeout(5000) });
  const answer = await note(purchase, reply);
  if (method === "DELETE" && answer.code === "key_unknown") update(purchase, () => ({ refusal: "key_closed" }));
}

/** Keeps what an answer says. A 5xx says nothing, and nor does a success with no order, such as a sign-in page. */
export async function note(purchase, reply) {
  const answer = (await reply.json().catch(() => null)) ?? {};
  if (reply.status === 201 && Number.isInteger(answer.id)) update(purchase, () => ({ order: answer }));
  else if (reply.status === 202 && answer.bank) update(purchase, () => ({ bank: answer.bank }));
  else if (reply.status < 500 && REFUSALS.includes(answer.code)) update(purchase, () => ({ refusal: answer.code }));
  return answer;
}
