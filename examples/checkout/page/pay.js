// The part to copy, with send.js: one key for each purchase, and a state that follows from what is known of it.

import { OutcomeUnknown, sendIdempotent } from "./send.js";

/** Every purchase of this tab. They outlast a reload, so that none loses its key while it is unsettled. */
export const purchases = JSON.parse(sessionStorage.getItem("purchases")) ?? [];

export function update(purchase, changes) {
  Object.assign(purchase, changes);
  sessionStorage.setItem("purchases", JSON.stringify(purchases.filter(({ isSent }) => isSent)));
}

/** A cart keeps its purchase until that is closed, even if it is changed and then changed back. */
export function purchaseOf(user, path, body, key = crypto.randomUUID()) {
  const isOpen = (each) => each.user === user && each.path === path && each.body === body && !each.isClosed;
  if (!purchases.some(isOpen)) purchases.push({ user, path, body, key });
  return purchases.find(isOpen);
}

/** Paying for the same cart after this is another purchase. */
export const close = (purchase) => update(purchase, { isClosed: true });

/** "new", "paid", "unpaid" or "unknown". Only the books or a final answer settle it, and never a lack of news. */
export function stateOf(purchase, books) {
  const holds = books.holds.filter(({ key }) => key === purchase.key).map(({ state }) => state);
  if (purchase.order || holds.includes("sold")) return "paid";
  if (holds.includes("held")) return "unknown";
  if (purchase.refusal || holds.includes("released")) return "unpaid";
  return purchase.isSent ? "unknown" : "new";
}

/** Whether the user has another payment that is not settled. The books have those of a tab that was closed. */
export function hasOtherUnsettled({ user, key }, books) {
  const isOwn = (other) => other.user === user && other.key !== key && stateOf(other, books) === "unknown";
  return purchases.some(isOwn) || books.holds.some((hold) => hold.state === "held" && hold.key !== key);
}

/** It is safe to call this for one purchase any number of times, and at once. */
export async function pay(purchase, headers, send = fetch) {
  update(purchase, { isSent: true });
  try {
    await note(purchase, await sendIdempotent(purchase.path, purchase.key, { headers, body: purchase.body }, send));
  } catch (error) {
    if (!(error instanceof OutcomeUnknown)) throw error;
    // `sendIdempotent` cannot tell the shop's refusal from a proxy's, but this page knows the shop's codes.
    const last = error.cause;
    if (last && !last.redirected && !last.headers.has("Idempotent-Resuming")) await note(purchase, last);
  }
}

/** Keeps what an answer says for good. A 5xx says nothing, and nor does a success with no order, such as a sign-in page. */
export async function note(purchase, reply) {
  if (reply.status >= 500) return;
  const answer = (await reply.json().catch(() => null)) ?? {};
  if (reply.status === 201 && Number.isInteger(answer.id)) update(purchase, { order: answer });
  // In this shop a refusal has taken back all that came before it.
  else if (["declined", "unavailable", "unwritable", "bad_cart", "request_undone"].includes(answer.code)) {
    update(purchase, { refusal: answer.detail });
  }
}
