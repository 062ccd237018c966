//! The audit of the checkouts: each is sold whole, is taken back whole, or is in the alert with all
//! that stands named in its report.

use std::collections::BTreeMap;

use idem_runtime::admin::{self, EffectState, Ended, Report};
use idem_tests::shop::{Act, Effect, Fate};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Verdict {
    Sold,
    SoldAfterAWait,
    UndoneAfterAWait,
    RefusedAndUndone,
    GivenUpAndUndone,
    /// It never arrived, or failed before any effect.
    Untouched,
    /// These two are in the alert because their fates have them end half done.
    PlantedVoucher,
    PlantedPayout,
    /// These five are in the alert because of faults.
    CrashedThrice,
    CrashedAmongSteps,
    TooLate,
    GivenUpWithNoUndo,
    MailLeft,
    /// It is in the alert, and no fault explains why.
    Unexplained,
    Unbalanced,
}

impl Verdict {
    /// Whether faults have put it in the alert.
    fn is_unplanted(self) -> bool {
        matches!(
            self,
            Self::CrashedThrice
                | Self::CrashedAmongSteps
                | Self::TooLate
                | Self::GivenUpWithNoUndo
                | Self::MailLeft
        )
    }

    fn is_sold(self) -> bool {
        matches!(self, Self::Sold | Self::SoldAfterAWait)
    }
}

const LINES: [(Verdict, &str); 15] = [
    (Verdict::Sold, "sold"),
    (Verdict::SoldAfterAWait, "confirmed late, and sold"),
    (Verdict::UndoneAfterAWait, "not confirmed, and undone"),
    (Verdict::RefusedAndUndone, "refused, and undone"),
    (Verdict::GivenUpAndUndone, "given up, and undone"),
    (Verdict::Untouched, "with no effect"),
    (Verdict::PlantedVoucher, "shown as planted: a voucher"),
    (Verdict::PlantedPayout, "shown as planted: a payout"),
    (Verdict::CrashedThrice, "shown after three crashes"),
    (Verdict::CrashedAmongSteps, "shown with an unrecorded step"),
    (Verdict::TooLate, "shown after `downstream_ttl`"),
    (Verdict::GivenUpWithNoUndo, "shown, given up with no undo"),
    (Verdict::MailLeft, "shown, sold with its mail owed"),
    (Verdict::Unexplained, "shown with no cause"),
    (Verdict::Unbalanced, "whose books do not balance"),
];

/// What the services and the database say of one effect of one checkout.
#[derive(Debug, Clone, Copy)]
struct Account {
    effect: Effect,
    made: usize,
    /// This counts the cancelling of what was never made, too.
    taken_back: usize,
}

impl Account {
    /// A payment intent or an approval does not count, since it is neither money nor stock.
    fn stands(self) -> bool {
        self.made > self.taken_back
            && !matches!(self.effect, Effect::PaymentIntent | Effect::Approval)
    }

    /// Whether an operator who believes `reported` would be right about it.
    fn agrees_with(self, reported: &[admin::Effect]) -> bool {
        let named = reported.iter().find(|it| it.name == self.effect.name());
        match named.map(|it| it.state) {
            Some(EffectState::Done) => self.made > 0,
            Some(EffectState::InDoubt) => true,
            _ => !self.stands(),
        }
    }
}

/// Where all the payments, or all the reservations, have gone.
#[derive(Debug, Default)]
struct Total {
    made: usize,
    sold: usize,
    taken_back: usize,
    shown: usize,
}

pub struct Books {
    faults: usize,
    verdicts: BTreeMap<Verdict, usize>,
    totals: [(Effect, Total); 2],
    /// What became of each checkout that is worth a look.
    cases: Vec<(Verdict, String)>,
}

impl Books {
    /// For a run in which the processes and the store had so many faults.
    pub fn after(faults: usize) -> Self {
        Self {
            faults,
            verdicts: BTreeMap::new(),
            totals: [Effect::Stock, Effect::Payment].map(|effect| (effect, Total::default())),
            cases: Vec::new(),
        }
    }

    /// `told` is the status that its client got, `count` says how often an act happened, and
    /// `shown` is its report if it is in the alert.
    pub fn enter(
        &mut self,
        intent: u64,
        told: Option<u16>,
        count: impl Fn(Act) -> usize,
        shown: Option<&Report>,
    ) {
        let account = |effect| Account {
            effect,
            made: count(Act::Make(effect)),
            taken_back: count(Act::TakeBack(effect)),
        };
        let (fate, accounts) = (Fate::of(intent), Effect::ALL.map(account));
        let verdict = judge(fate, told, &accounts, shown);
        *self.verdicts.entry(verdict).or_default() += 1;
        if verdict.is_unplanted() || matches!(verdict, Verdict::Unexplained | Verdict::Unbalanced) {
            let story = describe(&accounts, shown);
            let case = format!("{intent}, {fate:?}, was told {told:?} and is {verdict:?}: {story}");
            self.cases.push((verdict, case));
        }
        for (effect, total) in &mut self.totals {
            let account = account(*effect);
            total.made += account.made;
            total.taken_back += account.taken_back.min(account.made);
            total.sold += usize::from(verdict.is_sold());
            total.shown += usize::from(shown.is_some() && account.stands());
        }
    }

    fn count(&self, verdict: Verdict) -> usize {
        self.verdicts.get(&verdict).copied().unwrap_or_default()
    }

    fn checkouts(&self) -> usize {
        self.verdicts.values().sum()
    }

    fn unplanted(&self) -> usize {
        let unplanted = self.verdicts.iter().filter(|(it, _)| it.is_unplanted());
        unplanted.map(|(_, count)| count).sum()
    }

    /// The alert must not be a way to pass. One fault can put several checkouts there, but most put
    /// none.
    fn most_unplanted(&self) -> usize {
        self.faults.min(self.checkouts() / 10)
    }

    /// How many checkouts fail the audit.
    pub fn wrong(&self) -> usize {
        self.count(Verdict::Unbalanced)
            + self.count(Verdict::Unexplained)
            + self.unplanted().saturating_sub(self.most_unplanted())
    }

    /// A run that lacks one of these has not shown what it is there to show.
    pub fn has_every_ending(&self) -> bool {
        // In a run that is any shorter, faults may leave none of the few that wait.
        let waits = [Verdict::SoldAfterAWait, Verdict::UndoneAfterAWait];
        let waits = waits.into_iter().filter(|_| self.checkouts() > 300);
        [
            Verdict::Sold,
            Verdict::RefusedAndUndone,
            Verdict::GivenUpAndUndone,
            Verdict::PlantedVoucher,
            Verdict::PlantedPayout,
        ]
        .into_iter()
        .chain(waits)
        .all(|verdict| self.count(verdict) > 0)
    }

    /// `retried` is the audit after an operator's help.
    pub fn print(&self, retried: &Self) {
        println!("checkouts with undos    {}", self.checkouts());
        for (verdict, line) in LINES {
            println!("  {line:<34}{}", self.count(verdict));
        }
        let (unplanted, most) = (self.unplanted(), self.most_unplanted());
        let line = "shown because of faults";
        println!("  {line:<34}{unplanted}, of at most {most}");
        for (effect, total) in &self.totals {
            println!(
                "  {:<34}{}: {} sold, {} taken back, {} shown",
                format!("{effect:?} taken"),
                total.made,
                total.sold,
                total.taken_back,
                total.shown
            );
        }
        println!(
            "  {:<34}{}",
            "wrong after `idem retry --all`",
            retried.wrong()
        );
    }

    /// The worst come last, where the end of a log has them.
    pub fn print_cases(&self, retried: &Self) {
        let is_worse = retried.wrong() > self.wrong();
        let mut cases = if is_worse { retried } else { self }.cases.clone();
        cases.sort();
        for (_, case) in cases {
            println!("{case}");
        }
    }
}

fn describe(accounts: &[Account], shown: Option<&Report>) -> String {
    let used = accounts.iter().filter(|it| it.made + it.taken_back > 0);
    let mut parts: Vec<_> = used
        .map(|it| format!("{:?} +{} -{}", it.effect, it.made, it.taken_back))
        .collect();
    if let Some(report) = shown {
        let effects: Vec<_> = (reported(report).iter())
            .map(|it| (&it.name, it.state))
            .collect();
        let last = report.resumption.as_ref().map(|it| (it.tries, it.ended));
        parts.push(format!("shown with {effects:?} after {last:?}"));
    }
    parts.join(", ")
}

fn reported(report: &Report) -> &[admin::Effect] {
    report.attempt.as_ref().map_or(&[], |last| &last.effects)
}

fn judge(fate: Fate, told: Option<u16>, accounts: &[Account], shown: Option<&Report>) -> Verdict {
    let standing = accounts.iter().filter(|account| account.stands());
    let standing: Vec<_> = standing.map(|account| account.effect).collect();
    let is_approved = (accounts.iter()).any(|it| it.effect == Effect::Approval && it.made > 0);
    let is_sale = |standing| is_a_whole_sale(fate, is_approved, standing);
    let with_mail = [Effect::Stock, Effect::Payment, Effect::Order, Effect::Mail];
    let verdict = match shown {
        // After a final reply all must stand, and only the mail may be missing.
        Some(Report {
            reply: Some(reply), ..
        }) if reply.status() == 201
            && !(standing.starts_with(&with_mail[..3]) && is_sale(&with_mail)) =>
        {
            Verdict::Unbalanced
        }
        Some(report) if accounts.iter().all(|it| it.agrees_with(reported(report))) => {
            cause(fate, report)
        }
        None if standing.is_empty() => match fate {
            _ if accounts.iter().all(|account| account.made == 0) => Verdict::Untouched,
            Fate::Sold | Fate::NeverWritten | Fate::PaidOut => Verdict::GivenUpAndUndone,
            Fate::ConfirmedLate | Fate::NeverConfirmed => Verdict::UndoneAfterAWait,
            _ => Verdict::RefusedAndUndone,
        },
        None if is_sale(&standing) && is_approved => Verdict::SoldAfterAWait,
        None if is_sale(&standing) => Verdict::Sold,
        _ => Verdict::Unbalanced,
    };
    let is_as_told = match told {
        Some(201) => verdict.is_sold() || verdict == Verdict::MailLeft,
        Some(410) => standing.is_empty(),
        // A refusal has its undos run, even if another effect has none.
        Some(402 | 403 | 422) => {
            !verdict.is_sold() && !matches!(verdict, Verdict::GivenUpWithNoUndo | Verdict::MailLeft)
        }
        _ => true,
    };
    let is_once = accounts.iter().all(|it| it.made <= 1 && it.taken_back <= 1);
    if is_as_told && is_once {
        verdict
    } else {
        Verdict::Unbalanced
    }
}

fn is_a_whole_sale(fate: Fate, is_approved: bool, standing: &[Effect]) -> bool {
    use Effect::{Mail, Order, Payment, Payout, Stock};
    match (fate, standing) {
        (Fate::ConfirmedLate, [Stock, Payment, Order, Mail]) => is_approved,
        (Fate::Sold, [Stock, Payment, Order, Mail])
        | (Fate::PaidOut, [Stock, Payment, Order, Payout]) => true,
        _ => false,
    }
}

/// Why a checkout is in the alert.
fn cause(fate: Fate, report: &Report) -> Verdict {
    let Some(saved) = report.resumption.as_ref().filter(|it| it.overdue.is_none()) else {
        return Verdict::Unexplained;
    };
    let open = reported(report).iter();
    let open = open.filter(|it| it.state != EffectState::TakenBack && !it.needs_no_undo);
    let open: Vec<_> = open.map(|it| it.name.as_str()).collect();
    let has = |effect: Effect| open.contains(&effect.name());
    let is_final = (report.reply.as_ref()).is_some_and(|reply| reply.status() == 201);
    match (fate, saved.ended) {
        // Faults have used up its tries, its time or its key's life since the reply.
        _ if is_final => Verdict::MailLeft,
        (Fate::Gifted, Some(Ended::HalfUndone)) if open == [Effect::Voucher.name()] => {
            Verdict::PlantedVoucher
        }
        (Fate::PaidOut, _) if has(Effect::Payout) => Verdict::PlantedPayout,
        // Its fraud check has failed after a crash, before any plain step could say where that fell.
        _ if open.contains(&"(unrecorded step)") => Verdict::CrashedAmongSteps,
        // The undos of a request that was given up start with no try of a client's to count.
        (_, Some(Ended::Crashed)) if saved.is_undoing && saved.tries >= 3 => Verdict::CrashedThrice,
        (_, Some(Ended::TooLate)) if saved.is_undoing => Verdict::TooLate,
        // Faults have used up its tries or its time between the voucher and the refusal.
        (Fate::Gifted, _) if has(Effect::Voucher) && has(Effect::Order) => {
            Verdict::GivenUpWithNoUndo
        }
        _ => Verdict::Unexplained,
    }
}
