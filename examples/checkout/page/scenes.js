// Every scene: what it says beforehand, how it is played, and what it adds to the outcome once that is known.
//
// `play` gets the purchase and the page's ways to send it. `adds` gets what the page has seen of it, and says nothing more than that.

const timesOf = (count) => (count === 1 ? "once" : count === 2 ? "twice" : `${count} times`);
const alone = ({ requests, isSettled, refusal }) =>
  (requests === 1 && isSettled && refusal !== "key_closed" ? "Nobody retried: the shop did this by itself." : "");
const sameReceipt = ({ replays }) => (replays ? `The same receipt came again ${timesOf(replays)}, with no new charge.` : "");
const leave = (purchase, { sendOnce }) => sendOnce(purchase);
const twice = (way) => (purchase, ways) => Promise.all([ways[way](purchase), ways[way](purchase)]);

export const SCENES = [
  {
    id: "pay",
    label: "Pay",
    hint: "Press it, and then press it again. Every press sends the same key.",
    keepsPurchase: true,
    adds: sameReceipt,
  },
  {
    id: "double-click",
    label: "Double click",
    hint: "Two requests with one key arrive at once.",
    play: twice("pay"),
    adds: ({ receipts }) => (receipts > 1 ? "Both requests got that receipt." : ""),
  },
  {
    id: "lose-reply",
    label: "The reply is lost",
    hint: "The phone loses its signal after the charge, and sends the request again.",
    play: (purchase, { pay }) => pay(purchase, { losesReply: true }),
    adds: ({ replays }) => (replays ? "The first reply was lost, and the retry got its receipt." : ""),
  },
  {
    id: "changed-cart",
    label: "Same key, changed cart",
    hint: "A faulty client pays for one mug, and then uses that key for two.",
    async play(purchase, { pay, sendChanged }) {
      await pay(purchase);
      // A key can be reused only once the shop has it.
      if (purchase.order) await sendChanged(purchase, { mugs: 2 });
    },
    adds: ({ wasReused }) => (wasReused ? "The second cart, of two mugs, was refused because its key had been used." : ""),
  },
  {
    id: "other-user",
    label: "Same key, from bob",
    hint: "Keys belong to their user, so bob is never given your receipt.",
    async play(purchase, { pay, sendChanged }) {
      await pay(purchase);
      if (purchase.order) await sendChanged(purchase, { asBob: true });
    },
    adds: ({ bobsOrder }) => (bobsOrder ? `Bob sent the same key, and paid for his own order ${bobsOrder}.` : ""),
  },
  {
    id: "declined",
    label: "The card is declined",
    hint: "The stock is reserved first, so it must go back.",
    simulate: "decline",
  },
  {
    id: "slow",
    label: "The gateway is slow",
    hint: "It takes two seconds. Reload the page meanwhile, or kill the shop and start it again.",
    simulate: "slow",
  },
  {
    id: "timeout",
    label: "The gateway charges, and times out",
    hint: "The shop cannot tell whether the card was charged.",
    simulate: "timeout",
    adds: ({ failures, isSettled }) => (failures && isSettled ? "The first answer was an error, so the shop asked the gateway again with the same key." : ""),
  },
  {
    id: "never-return",
    label: "The shop fails after the charge",
    hint: "The customer sees an error, and never comes back.",
    simulate: "fail",
    play: leave,
    adds: alone,
  },
  {
    id: "unwritable",
    label: "The order can never be written",
    hint: "The card has been charged by then, and the customer has left.",
    simulate: "unwritable",
    play: leave,
    adds: alone,
  },
  {
    id: "bank",
    label: "The bank asks for confirmation",
    hint: "You then have 30 seconds to approve or refuse. You can also walk away.",
    simulate: "challenge",
    hasChoices: true,
    adds: ({ choice, order }) => (order && choice === "approve" ? "You approved it at the bank." : ""),
  },
  {
    id: "lost-webhook",
    label: "The webhook is lost",
    hint: "The buyer approves at the bank, and the gateway's message about it never arrives.",
    simulate: "challenge, lost-webhook",
    choice: "approve",
    adds: ({ order }) => (order ? "No webhook came, so the shop asked the gateway by itself." : ""),
  },
  {
    id: "mail-down",
    label: "The mail server is down",
    hint: "The order is confirmed at once, and its receipt follows when it can.",
    simulate: "mail-down",
    adds: ({ order, isMailed }) =>
      !order ? "" : isMailed ? "The mail server came back, and the receipt was mailed once." : "The receipt waits for the mail server.",
  },
  {
    id: "unguarded-twice",
    label: "Without idem: double click",
    hint: "The same two requests go to a route that is not guarded.",
    isUnguarded: true,
    play: twice("sendOnce"),
  },
  {
    id: "unguarded-failure",
    label: "Without idem: a failure after the charge",
    hint: "Nothing is there to finish the purchase, or to take it back.",
    isUnguarded: true,
    simulate: "fail",
    play: leave,
  },
];
