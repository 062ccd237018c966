// Plays the scenes. Whatever happens, `render` draws the page anew from the saved purchases and the books.

import { ask, begin, forget, isForgotten, note, pay, purchases, stateOf, update } from "./pay.js";
import { SCENES } from "./scenes.js";
import { $, describe, element, entriesOf, factsOf, say, showBooks, showTimeline, wordsFor } from "./view.js";

const CHOICES = { approve: "Approve", refuse: "Refuse", "walk-away": "Walk away" };
const NO_BOOKS = { holds: [], charges: [], orders: [], mailed: [] };
const TIMELINE_LINES = 200;
const TIMEOUT = 10_000;

/** Empty books are those of a new customer, so nothing is deleted under a request that is still running. */
const customers = () => ["alice", "bob"].map((name) => name + (localStorage.getItem("visit") ?? ""));
const signIn = (user) => ({ Authorization: `Bearer ${user}` });
const cartOf = (mugs) => JSON.stringify({ items: [{ sku: "mug", quantity: mugs }] });
const sceneOf = (purchase) => SCENES.find(({ id }) => id === purchase.scene);

/** Each user's books, by name. */
let books = {};
let isReachable;
/** When the latest reading of the books began. */
let readAt = 0;
/** One entry for each scene that this tab is playing, until the books have been read after its last reply. */
let playing = [];
/** The purchases whose buyer this tab is passing an answer on for. */
const atTheBank = new Set();

const booksOf = (user) => books[user] ?? NO_BOOKS;
const own = () => purchases().filter((purchase) => purchase.user === customers()[0] && sceneOf(purchase) && !isForgotten(purchase));
const latest = (scene) => own().findLast((purchase) => purchase.scene === scene.id);
const isPlaying = ({ id }) => playing.some(({ purchase }) => purchase.id === id);
/** Whether the books were read after its last reply, in whichever tab. One that a reload has cut off ends by its timeout. */
const isInReading = ({ madeAt, endedAt = madeAt + TIMEOUT }) => endedAt < readAt;
const isOpen = (purchase) => !sceneOf(purchase).isUnguarded && stateOf(purchase) === "unknown";
const isAsked = (purchase) => Boolean(purchase?.bank && isOpen(purchase) && !purchase.choice);
const isBusy = (scene, purchase = latest(scene)) => Boolean(purchase && !scene.keepsPurchase && (isPlaying(purchase) || isOpen(purchase)));

function render() {
  const [alice, bob] = customers();
  for (const scene of SCENES) {
    const purchase = latest(scene);
    say(`${scene.id}-says`, ...(purchase ? describe(scene, purchase, booksOf(alice), isPlaying(purchase) || !isInReading(purchase)) : [scene.hint, "idle"]));
    $(scene.id).ariaDisabled = isBusy(scene, purchase);
    if (scene.hasChoices) for (const choice in CHOICES) $(choice).ariaDisabled = !isAsked(purchase);
  }
  showBooks([alice, bob].map(booksOf), isReachable);
  say("users", `These are the books of ${alice}, which is you, and of ${bob}.`);
  const lines = own().flatMap((purchase) => purchase.lines.map((line) => ({ ...line, label: sceneOf(purchase).label })));
  showTimeline(lines.sort((one, other) => one.at - other.at).slice(-TIMELINE_LINES).reverse());
  document.body.ariaBusy = isReachable === undefined || playing.length > 0 || own().some(isOpen);
}

const tell = (purchase, text) => update(purchase, ({ lines }) => ({ lines: [...lines, { at: Date.now(), text }] }));
const count = (purchase, what) => update(purchase, (saved) => ({ [what]: (saved[what] ?? 0) + 1 }));

/** A `fetch` that keeps the timeline and the purchase's counts, and can lose the first reply. */
function watched(purchase, { losesReply, sent = "The page sent the purchase." } = {}) {
  let tries = 0;
  return async (...request) => {
    const isRetry = tries++ > 0;
    tell(purchase, isRetry ? "The page sent it again, with the same key." : sent);
    count(purchase, "requests");
    try {
      const reply = await fetch(...request);
      const answer = await reply.clone().json().catch(() => ({}));
      if (losesReply && !isRetry) throw new Error("the reply is lost");
      tell(purchase, wordsFor(reply, answer));
      if (reply.status === 201) count(purchase, "receipts");
      if (reply.status === 201 && reply.headers.has("Idempotent-Replayed")) count(purchase, "replays");
      if (reply.status >= 500) count(purchase, "failures");
      return reply;
    } catch (error) {
      tell(purchase, "No reply came.");
      throw error;
    } finally {
      render();
    }
  };
}

function post({ path, key, headers, body }, send) {
  return send(path, { method: "POST", headers: { ...headers, "Idempotency-Key": key }, body, signal: AbortSignal.timeout(TIMEOUT) });
}

/** How a scene can send its purchase. */
const WAYS = {
  pay: (purchase, options) => pay(purchase, watched(purchase, options)),
  sendOnce: (purchase) => post(purchase, watched(purchase)).then((reply) => note(purchase, reply), () => {}),
  async sendChanged(purchase, { mugs = 1, asBob }) {
    const headers = { ...purchase.headers, ...(asBob && signIn(purchase.user.replace("alice", "bob"))) };
    const sent = asBob ? "Bob sent a purchase with the same key." : "The page sent another cart with the same key.";
    const answer = await (await post({ ...purchase, headers, body: cartOf(mugs) }, watched(purchase, { sent }))).json();
    update(purchase, () => (asBob ? { bobsOrder: answer.id } : { wasReused: answer.code === "key_reused" }));
  },
};

function purchaseFor(scene) {
  // A refusal is final, so another try is another purchase.
  const last = latest(scene);
  if (scene.keepsPurchase && last && stateOf(last) !== "unpaid") return last;
  const [user] = customers();
  const headers = { ...signIn(user), "Content-Type": "application/json", ...(scene.simulate && { "X-Simulate": scene.simulate }) };
  const path = scene.isUnguarded ? "unguarded/checkout" : "checkout";
  return begin({ path, headers, body: cartOf(1), user, scene: scene.id, lines: [] });
}

async function play(scene, click) {
  // The second click of a double click starts no second purchase.
  if (isBusy(scene) || (click.detail > 1 && !scene.keepsPurchase)) return;
  const turn = { purchase: purchaseFor(scene) };
  playing.push(turn);
  render();
  await (scene.play ?? ((purchase) => WAYS.pay(purchase)))(turn.purchase, WAYS).catch(() => {});
  turn.hasEnded = true;
  update(turn.purchase, () => ({ endedAt: Date.now() }));
  render();
}

async function choose(purchase, choice) {
  if (!isAsked(purchase) || atTheBank.has(purchase.id)) return;
  atTheBank.add(purchase.id);
  const request = { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify({ approves: choice === "approve" }) };
  const isHeard = choice === "walk-away" || (await fetch(purchase.bank, request).catch(() => {}))?.ok;
  atTheBank.delete(purchase.id);
  if (isHeard) update(purchase, () => ({ choice }));
  tell(purchase, isHeard ? `The buyer chose "${CHOICES[choice]}" at the bank.` : "The bank did not take the buyer's answer.");
  render();
}

/** Adds to the timeline what the books newly show. */
function follow(purchase) {
  const facts = factsOf(entriesOf(purchase, booksOf(purchase.user)));
  // The shop has a new database, which knows nothing of this purchase.
  if (purchase.isInBooks && !facts.length) return forget(purchase);
  if (facts.length && !purchase.isInBooks) update(purchase, () => ({ isInBooks: true }));
  for (const fact of facts) if (!purchase.lines.some(({ text }) => text === fact)) tell(purchase, fact);
  if (sceneOf(purchase).choice) choose(purchase, sceneOf(purchase).choice);
}

async function readBooks(user) {
  const reply = await fetch("orders", { headers: signIn(user), signal: AbortSignal.timeout(5000) });
  if (!reply.ok) throw new Error(`the books answered ${reply.status}`);
  return [user, await reply.json()];
}

/** One reading at a time, so that an old one never replaces a newer. */
async function watch() {
  const [ended, known, began] = [playing.filter(({ hasEnded }) => hasEnded), own(), Date.now()];
  try {
    await Promise.all(known.filter((purchase) => isOpen(purchase) && !isPlaying(purchase)).map(ask));
    books = Object.fromEntries(await Promise.all(customers().map(readBooks)));
    [isReachable, readAt] = [true, began];
    own().filter(({ id, isInBooks }) => !isInBooks || known.some((it) => it.id === id && it.isInBooks)).forEach(follow);
  } catch {
    isReachable = false;
  }
  playing = playing.filter((turn) => !ended.includes(turn));
  render();
  setTimeout(watch, document.body.ariaBusy === "true" ? 200 : 1000);
}

for (const scene of SCENES) {
  const button = element("button", { id: scene.id, onclick: (click) => play(scene, click) }, scene.label);
  const row = element("li", {}, button, element("p", { id: `${scene.id}-says`, role: "status" }));
  const choice = ([id, label]) => element("button", { id, onclick: () => choose(latest(scene), id) }, label);
  if (scene.hasChoices) row.append(element("div", { className: "choices" }, ...Object.entries(CHOICES).map(choice)));
  $("scenes").append(row);
}
$("reset").onclick = () => {
  localStorage.setItem("visit", `-${crypto.randomUUID().slice(0, 6)}`);
  purchases().forEach(forget);
  render();
};
addEventListener("storage", render);
// A key that is held down would make one purchase after another.
addEventListener("keydown", (event) => event.repeat && event.key === "Enter" && event.preventDefault());

render();
watch();
