//! Caches the answers of the upstream resolvers for their TTL, within a fixed amount of memory.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use crate::protocol::{Answer, Question};

/// The cache has two generations, and each may use this many bytes.
const GENERATION_BYTES: usize = 1 << 20;
/// An entry uses about this much memory in addition to its name and its answer.
const ENTRY_BYTES: usize = 128;

/// A cache with two generations. When the young one is full it replaces the old one. A hit moves an entry back to the
/// young one, so entries that are in use survive.
#[derive(Default)]
pub struct Cache {
    young: HashMap<Question, Arc<Answer>>,
    old: HashMap<Question, Arc<Answer>>,
    young_bytes: usize,
}

impl Cache {
    pub fn get(&mut self, question: &Question, now: Instant) -> Option<Arc<Answer>> {
        if let Some(answer) = self.young.get(question) {
            return answer.is_fresh(now).then(|| Arc::clone(answer));
        }
        let (question, answer) = self.old.remove_entry(question).filter(|(_, answer)| answer.is_fresh(now))?;
        self.insert(question, Arc::clone(&answer), now);
        Some(answer)
    }

    pub fn insert(&mut self, question: Question, answer: Arc<Answer>, now: Instant) {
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

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use hickory_proto::op::ResponseCode;
    use hickory_proto::rr::RecordType;

    use super::*;
    use crate::protocol::CnameChain;
    use crate::protocol::dns_tests::{address, response};

    #[test]
    fn answer_stays_for_its_ttl_while_it_is_used_and_a_flood_pushes_out_the_rest() {
        let (mut cache, now) = (Cache::default(), Instant::now());
        let chain = CnameChain::of(response("a.test", RecordType::A, ResponseCode::NoError, vec![address("a.test")]));
        let answer = Arc::new(Answer::new(chain.unwrap(), now).unwrap());
        let question = |n: u32| Question { name: format!("n{n}.test"), kind: 1 };
        for n in 0..20_000 {
            cache.insert(question(n), Arc::clone(&answer), now);
            assert!(cache.get(&question(0), now).is_some());
        }
        assert!(cache.get(&question(1), now).is_none() && cache.young.len() + cache.old.len() < 10_000);
        assert!(cache.get(&question(0), now + Duration::from_secs(299)).is_some());
        assert!(cache.get(&question(0), now + Duration::from_secs(300)).is_none());
    }
}
