//! Upstream's answers, kept for their TTL within a fixed amount of memory.

use std::collections::HashMap;
use std::rc::Rc;
use std::time::Instant;

use crate::dns::{Answer, Question};

/// The size of each of the two generations.
const GENERATION_BYTES: usize = 1 << 20;
/// What an entry costs beyond its name and its answer.
const ENTRY_BYTES: usize = 128;

/// When the young generation is full it replaces the old, so an entry stays for as long as it is used.
#[derive(Default)]
pub struct Cache {
    young: HashMap<Question, Rc<Answer>>,
    old: HashMap<Question, Rc<Answer>>,
    young_bytes: usize,
}

impl Cache {
    pub fn get(&mut self, question: &Question, now: Instant) -> Option<Rc<Answer>> {
        if let Some(answer) = self.young.get(question) {
            return answer.is_fresh(now).then(|| Rc::clone(answer));
        }
        let (question, answer) = self.old.remove_entry(question).filter(|(_, answer)| answer.is_fresh(now))?;
        self.insert(question, Rc::clone(&answer), now);
        Some(answer)
    }

    pub fn insert(&mut self, question: Question, answer: Rc<Answer>, now: Instant) {
        if !answer.is_fresh(now) {
            return;
        }
        if self.young_bytes >= GENERATION_BYTES {
            std::mem::swap(&mut self.young, &mut self.old);
            self.young.clear();
            self.young_bytes = 0;
        }
        self.young_bytes += ENTRY_BYTES + question.name.len() + answer.size();
        self.young.insert(question, answer);
    }
}
