//! Which resolver one lookup asks when. As in glibc, each lookup starts at the first, and moves on only when it must.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

#[derive(Debug, PartialEq, Eq)]
pub enum Turn {
    Ask(SocketAddr),
    /// Listen to all that have been asked, until then.
    Wait(Instant),
    GiveUp,
}

pub struct Rota {
    unasked: VecDeque<SocketAddr>,
    /// Asked, and not heard from.
    silent: Vec<SocketAddr>,
    /// The longest that one resolver is waited for before the next is asked.
    patience: Duration,
    next_turn: Instant,
    deadline: Instant,
    has_repeated: bool,
}

impl Rota {
    pub fn new(servers: VecDeque<SocketAddr>, patience: Duration, now: Instant, deadline: Instant) -> Self {
        Self { unasked: servers, silent: Vec::new(), patience, next_turn: now, deadline, has_repeated: false }
    }

    /// This resolver will give no answer.
    pub fn strike(&mut self, server: SocketAddr, now: Instant) {
        if self.silent.last() == Some(&server) && !self.unasked.is_empty() {
            self.next_turn = now;
        }
        self.silent.retain(|other| *other != server);
    }

    /// How long a resolver may hold up the others, when it is asked over TCP.
    pub fn blocking_until(&self) -> Instant {
        if self.unasked.is_empty() { self.deadline } else { self.next_turn }
    }

    pub fn turn(&mut self, now: Instant) -> Turn {
        let left = self.deadline.saturating_duration_since(now);
        if left.is_zero() || (self.silent.is_empty() && self.unasked.is_empty()) {
            return Turn::GiveUp;
        }
        if now < self.next_turn {
            return Turn::Wait(self.next_turn);
        }
        if let Some(server) = self.unasked.pop_front() {
            // An earlier resolver may know names that the later ones do not, so it gets most of the time.
            let share = if self.unasked.is_empty() { left / 2 } else { left * 2 / 3 };
            self.next_turn = now + share.min(self.patience);
            self.silent.push(server);
            return Turn::Ask(server);
        }
        // One more try, for a packet that was lost.
        self.next_turn = self.deadline;
        match self.silent.first() {
            Some(server) if !self.has_repeated => {
                self.has_repeated = true;
                Turn::Ask(*server)
            }
            _ => Turn::Wait(self.deadline),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// When each resolver is asked, in milliseconds, if those in `failing` fail at once and the others are silent.
    fn schedule(count: u16, failing: &[u16], patience: u64, total: u64) -> (Vec<(u16, u128)>, u128) {
        let servers = (1..=count).map(|port| SocketAddr::from(([198, 51, 100, 1], port))).collect();
        let start = Instant::now();
        let mut rota = Rota::new(servers, Duration::from_secs(patience), start, start + Duration::from_secs(total));
        let (mut now, mut asked) = (start, Vec::new());
        loop {
            match rota.turn(now) {
                Turn::Ask(server) => {
                    asked.push((server.port(), (now - start).as_millis()));
                    if failing.contains(&server.port()) {
                        rota.strike(server, now);
                    }
                }
                Turn::Wait(until) => now = until,
                Turn::GiveUp => return (asked, (now - start).as_millis()),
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
    fn failure_passes_the_turn_at_once() {
        assert_eq!(schedule(3, &[1, 2, 3], 5, 5), (vec![(1, 0), (2, 0), (3, 0)], 0));
        assert_eq!(schedule(2, &[1], 5, 5), (vec![(1, 0), (2, 0), (2, 2500)], 5000));
    }
}
