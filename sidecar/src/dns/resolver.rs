//! From an allowed question to an answer that may be sent: the cache, joined queries, and leases in shared batches.

use std::cell::{Cell, RefCell};
use std::collections::{HashMap, VecDeque};
use std::rc::Rc;
use std::time::Instant;

use egress_policy::RuleId;
use tokio::sync::{Notify, OnceCell, oneshot};

use super::{Answer, Question};
use crate::Sidecar;
use crate::engine::Cache;

/// How many lookups may wait at once. Past half of this, only rules with few waiting get more.
const MAX_WAITING: usize = 2048;
const FAIR_SHARE: usize = 32;
/// How many addresses one batch of leases is for, at most: far fewer than the table holds.
const BATCH_ADDRESSES: usize = 1024;

type Shared = Rc<OnceCell<Option<Rc<Answer>>>>;

/// Why an answer may not be sent after all.
pub enum Refusal {
    /// The policy changed while upstream was being asked.
    Blocked,
    Failed,
}

struct Request {
    name: String,
    answer: Rc<Answer>,
    done: oneshot::Sender<Result<(), Refusal>>,
}

#[derive(Default)]
pub struct Resolver {
    cache: RefCell<Cache>,
    in_flight: RefCell<HashMap<Question, Shared>>,
    requests: RefCell<VecDeque<Request>>,
    requested: Notify,
    waiting: Cell<usize>,
    waiting_by_rule: RefCell<HashMap<Option<RuleId>, usize>>,
}

/// A place among the lookups that wait.
pub struct Ticket(Rc<Sidecar>, Option<RuleId>);

impl Drop for Ticket {
    fn drop(&mut self) {
        let resolver = &self.0.resolver;
        resolver.waiting.update(|count| count - 1);
        resolver.waiting_by_rule.borrow_mut().entry(self.1).and_modify(|count| *count -= 1);
    }
}

/// Ends the joining of a question when its first asker is done, or gone.
struct Leader<'a>(&'a Resolver, &'a Question);

impl Drop for Leader<'_> {
    fn drop(&mut self) {
        self.0.in_flight.borrow_mut().remove(self.1);
    }
}

impl Resolver {
    /// A flood under one rule cannot take the places of the others.
    pub fn ticket(sidecar: &Rc<Sidecar>, rule: Option<RuleId>) -> Option<Ticket> {
        let (total, mut by_rule) = (sidecar.resolver.waiting.get(), sidecar.resolver.waiting_by_rule.borrow_mut());
        let count = by_rule.entry(rule).or_default();
        if total >= MAX_WAITING || (total >= MAX_WAITING / 2 && *count >= FAIR_SHARE) {
            return None;
        }
        *count += 1;
        sidecar.resolver.waiting.set(total + 1);
        Some(Ticket(Rc::clone(sidecar), rule))
    }

    /// A cached answer whose leases are long enough, which is all that most lookups need.
    pub fn ready(&self, sidecar: &Sidecar, question: &Question, now: Instant) -> Option<Rc<Answer>> {
        let answer = self.cache.borrow_mut().get(question, now).filter(|_| sidecar.is_enforcing())?;
        sidecar.leases.borrow_mut().suffice(&question.name, &answer.addresses, answer.ttl(now), now).then_some(answer)
    }

    /// The answer, from the cache or upstream. It opens nothing.
    pub async fn fetch(&self, sidecar: &Sidecar, question: &Question) -> Option<Rc<Answer>> {
        if let Some(answer) = self.cache.borrow_mut().get(question, Instant::now()) {
            return Some(answer);
        }
        let shared = Rc::clone(self.in_flight.borrow_mut().entry(question.clone()).or_default());
        let ask = || async {
            let _leader = Leader(self, question);
            sidecar.metrics.upstream_queries.add(1);
            let answer = sidecar.upstream.ask(sidecar, question, None).await.map(Rc::new);
            match &answer {
                Some(answer) => self.cache.borrow_mut().insert(question.clone(), Rc::clone(answer), Instant::now()),
                None => sidecar.upstream_failed(question),
            }
            answer
        };
        shared.get_or_init(ask).await.clone()
    }

    /// The answer, once its addresses are in the kernel.
    pub async fn resolve(&self, sidecar: &Sidecar, question: &Question) -> Result<Rc<Answer>, Refusal> {
        let answer = self.fetch(sidecar, question).await.ok_or(Refusal::Failed)?;
        let (done, outcome) = oneshot::channel();
        self.requests.borrow_mut().push_back(Request { name: question.name.clone(), answer: Rc::clone(&answer), done });
        self.requested.notify_one();
        outcome.await.unwrap_or(Err(Refusal::Failed)).map(|()| answer)
    }

    fn next_batch(&self) -> Vec<Request> {
        let (mut requests, mut addresses) = (self.requests.borrow_mut(), 0);
        let fits = |request: &mut Request| {
            addresses += request.answer.addresses.len();
            addresses <= BATCH_ADDRESSES
        };
        let count = requests.iter_mut().map(fits).take_while(|fits| *fits).count();
        requests.drain(..count).collect()
    }
}

/// Grants the leases of all the answers that have arrived, under the policy of this moment, in one batch.
pub async fn commit_leases(sidecar: Rc<Sidecar>) {
    loop {
        let batch = sidecar.resolver.next_batch();
        if batch.is_empty() {
            sidecar.resolver.requested.notified().await;
            continue;
        }
        let (snapshot, now, mut granted) = (sidecar.snapshot(), Instant::now(), Vec::new());
        let mut changes =
            sidecar.leases.borrow_mut().make_room(batch.iter().map(|request| request.answer.addresses.len()).sum());
        for request in batch {
            let (lookup, answer) = (snapshot.evaluator.lookup(&request.name), &request.answer);
            if lookup.decision.verdict.passes() {
                changes.extend(sidecar.leases.borrow_mut().grant(
                    &snapshot,
                    &request.name,
                    &lookup,
                    &answer.addresses,
                    answer.ttl(now),
                    now,
                ));
                granted.push(request);
            } else {
                let _ = request.done.send(Err(Refusal::Blocked));
            }
        }
        let written = sidecar.write_leases(&changes);
        for request in granted {
            if !written {
                sidecar.leases.borrow_mut().forget(&request.name, &request.answer.addresses);
            }
            let _ = request.done.send(if written { Ok(()) } else { Err(Refusal::Failed) });
        }
        if !sidecar.resolver.requests.borrow().is_empty() {
            tokio::task::yield_now().await;
        }
    }
}
