//! Schedules the upstream resolvers for one lookup. As in glibc, a lookup starts with the first resolver, and moves to
//! the next only after a failure or a timeout.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

#[derive(Debug, PartialEq, Eq)]
pub enum NextStep {
    Ask(SocketAddr),
    /// Wait until this time for a reply from any resolver that has been asked.
    Wait(Instant),
    GiveUp,
}

pub struct Failover {
    unasked: VecDeque<SocketAddr>,
    /// The resolvers that have been asked and have not replied.
    unanswered: Vec<SocketAddr>,
    /// The longest wait for one resolver before the next is asked.
    per_server_timeout: Duration,
    next_step_at: Instant,
    deadline: Instant,
    has_repeated: bool,
}

impl Failover {
    pub fn new(servers: VecDeque<SocketAddr>, per_server_timeout: Duration, now: Instant, deadline: Instant) -> Self {
        Self {
            unasked: servers,
            unanswered: Vec::new(),
            per_server_timeout,
            next_step_at: now,
            deadline,
            has_repeated: false,
        }
    }

    /// Records that this resolver will not answer.
    pub fn give_up_on(&mut self, server: SocketAddr, now: Instant) {
        if self.unanswered.last() == Some(&server) && !self.unasked.is_empty() {
            self.next_step_at = now;
        }
        self.unanswered.retain(|other| *other != server);
    }

    /// Returns how long a query over TCP may take. No other resolver is asked during that time.
    pub fn tcp_deadline(&self) -> Instant {
        if self.unasked.is_empty() { self.deadline } else { self.next_step_at }
    }

    pub fn next_step(&mut self, now: Instant) -> NextStep {
        let left = self.deadline.saturating_duration_since(now);
        if left.is_zero() || (self.unanswered.is_empty() && self.unasked.is_empty()) {
            return NextStep::GiveUp;
        }
        if now < self.next_step_at {
            return NextStep::Wait(self.next_step_at);
        }
        if let Some(server) = self.unasked.pop_front() {
            // An earlier resolver may know names that the later ones do not, so it gets most of the remaining time.
            let share = if self.unasked.is_empty() { left / 2 } else { left * 2 / 3 };
            self.next_step_at = now + share.min(self.per_server_timeout);
            self.unanswered.push(server);
            return NextStep::Ask(server);
        }
        // The first silent resolver is asked once more, in case a packet was lost.
        self.next_step_at = self.deadline;
        match self.unanswered.first() {
            Some(server) if !self.has_repeated => {
                self.has_repeated = true;
                NextStep::Ask(*server)
            }
            _ => NextStep::Wait(self.deadline),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns when each resolver is asked and when the lookup gives up, in milliseconds. The resolvers in `failing`
    /// fail at once, and the others never reply.
    fn schedule(count: u16, failing: &[u16], per_server_timeout: u64, total: u64) -> (Vec<(u16, u128)>, u128) {
        let servers = (1..=count).map(|port| SocketAddr::from(([198, 51, 100, 1], port))).collect();
        let start = Instant::now();
        let mut failover =
            Failover::new(servers, Duration::from_secs(per_server_timeout), start, start + Duration::from_secs(total));
        let (mut now, mut asked) = (start, Vec::new());
        loop {
            match failover.next_step(now) {
                NextStep::Ask(server) => {
                    asked.push((server.port(), (now - start).as_millis()));
                    if failing.contains(&server.port()) {
                        failover.give_up_on(server, now);
                    }
                }
                NextStep::Wait(until) => now = until,
                NextStep::GiveUp => return (asked, (now - start).as_millis()),
            }
        }
    }

    #[test]
    fn silent_resolver_has_most_of_the_time_but_no_more_than_resolv_conf_gives() {
        assert_eq!(schedule(1, &[], 5, 5), (vec![(1, 0), (1, 2500)], 5000));
        assert_eq!(schedule(2, &[], 5, 5), (vec![(1, 0), (2, 3333), (1, 4166)], 5000));
        assert_eq!(schedule(3, &[], 1, 5), (vec![(1, 0), (2, 1000), (3, 2000), (1, 3000)], 5000));
    }

    #[test]
    fn next_resolver_is_asked_at_once_after_a_failure() {
        assert_eq!(schedule(3, &[1, 2, 3], 5, 5), (vec![(1, 0), (2, 0), (3, 0)], 0));
        assert_eq!(schedule(2, &[1], 5, 5), (vec![(1, 0), (2, 0), (2, 2500)], 5000));
    }
}
