/** The request may have happened, or may yet. Ask again with the same key, and never with a new one. */
export class OutcomeUnknown extends Error {}

/** How idem and Stripe name a key whose first request is still running, and how the IETF draft and Adyen describe it. */
const RUNNING_CODES = ["in_progress", "idempotency_key_in_use"];
const RUNNING_WORDS = /a request is outstanding for this idempotency-key|already processed or in progress/i;
/** These come from the key's record, so they speak for every try. */
const SETTLING_CODES = ["key_reused", "key_closed", "response_not_stored", "request_undone"];

/**
 * Takes `fetch`'s options and a `deadline` in milliseconds, and returns the server's answer.
 * An interim 202 is that answer, unless `waitThroughInterim` is true.
 * It throws `OutcomeUnknown`, whose `cause` is the last reply if there was one. After any other error no try has run.
 */
export async function sendIdempotent(url, key, { deadline = 90_000, waitThroughInterim = false, ...options } = {}, send = fetch) {
  if (options.body instanceof ReadableStream) throw new TypeError("a stream cannot be sent twice");
  if (!(deadline >= 0)) throw new TypeError("the deadline is not a number of milliseconds");
  const request = new Request(url, { method: "POST", ...options });
  request.headers.set("Idempotency-Key", key);
  if (!request.headers.has("Idempotency-Key")) throw new TypeError("no-cors would send the request without its key");
  if (request.signal.aborted) throw request.signal.reason;

  const start = Date.now();
  const timeLeft = () => deadline - (Date.now() - start);
  const history = { mayHaveRun: false, askedForReplay: false };
  for (let backoff = 250; ; backoff = Math.min(2 * backoff, 4000)) {
    const { reply, text } = await tryOnce(request, Math.min(30_000, timeLeft()), send);
    if (reply?.status === 202 && reply.headers.has("Idempotent-Resuming") && !waitThroughInterim) return reply;
    const meaning = reply ? meaningOf(reply, text, history) : "may have run";
    if (meaning === "answer") return reply;
    history.mayHaveRun ||= meaning !== "did not run";
    history.askedForReplay ||= meaning === "unconfirmed";

    const retryAfter = reply?.headers.get("Retry-After");
    const asked = retryAfter * 1000 || Date.parse(retryAfter) - Date.now();
    const pause = Math.max(asked || 0, 0) + backoff * (0.5 + Math.random() / 2);
    const goesOn = meaning !== "unknown" && pause < timeLeft();
    if (goesOn) await new Promise((resume) => alarm(pause, request.signal, resume));
    if (goesOn && !request.signal.aborted) continue;
    if (!history.mayHaveRun) return reply;
    throw new OutcomeUnknown("the request may have happened", { cause: reply });
  }
}

function meaningOf(reply, text, { mayHaveRun, askedForReplay }) {
  const { status, headers, redirected } = reply;
  const hasCode = (codes) => codesIn(text).some((code) => codes.includes(code));
  // Whoever sent a redirect may have run the request first.
  const isInDoubt = mayHaveRun || redirected;
  if (headers.has("Idempotent-Replayed")) return "answer";
  if (headers.has("Idempotent-Resuming")) return "may have run";
  if (status >= 400 && hasCode(["outcome_unknown"])) return "unknown";
  if (status >= 400 && status < 500 && hasCode(SETTLING_CODES)) return "answer";
  const saysRunning = headers.has("Retry-After") || hasCode(RUNNING_CODES) || RUNNING_WORDS.test(text);
  if (status === 409 && (isInDoubt || saysRunning)) return "may have run";
  if (status === 422 && RUNNING_WORDS.test(text)) return "may have run";
  if (status === 408 || status >= (isInDoubt ? 500 : 502)) return "may have run";
  if (status === 429) return isInDoubt ? "may have run" : "did not run";
  // Some gateways refuse a key that they have seen, even if its payment went through.
  if (isInDoubt && [400, 422].includes(status) && /idempotency/i.test(text)) return "unknown";
  // A success or a declined payment comes from behind the key's guard, so it speaks for an earlier try too.
  // So does a 400 or a 422, since every try has sent the same.
  if (!isInDoubt || (!redirected && (reply.ok || [400, 402, 422].includes(status)))) return "answer";
  // If a success at the end of a redirect is the endpoint's, another try gets it as a replay. A sign-in page never is one.
  return reply.ok && !askedForReplay ? "unconfirmed" : "unknown";
}

function codesIn(text) {
  try {
    const body = JSON.parse(text);
    return [body.code, body.error?.code];
  } catch {
    return [];
  }
}

/** Returns the reply and its text, or neither after a network error, a timeout or an abort. */
async function tryOnce(request, limit, send) {
  const controller = new AbortController();
  const cancelAlarm = alarm(limit, request.signal, () => controller.abort());
  // Giving `fetch` any option resets these two.
  const { referrer, referrerPolicy } = request;
  try {
    const reply = await send(request.clone(), { signal: controller.signal, referrer, referrerPolicy });
    // The body can break off too, so it is read before the reply counts.
    return { reply, text: await reply.clone().text() };
  } catch {
    return {};
  } finally {
    cancelAlarm();
  }
}

/** Calls `ring` after a delay or on an abort, and returns a function that cancels it. Older browsers lack `AbortSignal.any`. */
function alarm(delay, signal, ring) {
  const timer = setTimeout(finish, signal.aborted ? 0 : delay);
  signal.addEventListener("abort", finish);
  function cancel() {
    clearTimeout(timer);
    signal.removeEventListener("abort", finish);
  }
  function finish() {
    cancel();
    ring();
  }
  return cancel;
}
