// The part to copy: one key for each intent, and retries that keep it.

const ATTEMPTS = 8;

/** The key for paying for `body`. It survives a reload, and changes when `body` does. */
export function keyFor(body) {
  const intent = JSON.parse(sessionStorage.getItem("intent"));
  if (intent?.body === body) return intent.key;
  const key = crypto.randomUUID();
  sessionStorage.setItem("intent", JSON.stringify({ body, key }));
  return key;
}

/** Buying the same cart again is another intent. */
export function forgetKey() {
  sessionStorage.removeItem("intent");
}

/** Calls `send` until there is an answer that a retry would not change. */
export async function withRetries(send) {
  for (let attempt = 1; ; attempt++) {
    try {
      const reply = await send(attempt);
      const goesOn = [409, 503].includes(reply.status) || reply.headers.has("Idempotent-Resuming");
      if (!goesOn || attempt === ATTEMPTS) return reply;
    } catch (networkError) {
      if (attempt === ATTEMPTS) throw networkError;
    }
    const pause = Math.min(250 * 2 ** (attempt - 1), 4000);
    await new Promise((resume) => setTimeout(resume, pause * (0.75 + Math.random() / 2)));
  }
}
