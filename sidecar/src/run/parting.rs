//! Delivers what the command sent just before it ended, as the kernel would with no gateway between.

use std::fs::File;
use std::io::{Read, Seek};
use std::time::{Duration, Instant};

/// How long a server may take nothing, or not close its side, before it is given up.
const QUIET: Duration = Duration::from_secs(2);
const AT_MOST: Duration = Duration::from_secs(30);
/// The kernel's numbers for a socket that has been closed with bytes still to send, and for one whose peer has closed.
const FIN_WAIT_1: &str = "04";
const CLOSE_WAIT: &str = "08";

/// What the kernel shows of the TCP sockets in the command's namespace, in a file for each family.
#[derive(Default)]
pub struct SocketTables {
    pub lists: Vec<File>,
    pub counts: Vec<File>,
    /// The port of each listener that this process has there.
    pub own_ports: Vec<u16>,
}

fn read_anew(files: &mut [File]) -> String {
    let mut text = String::new();
    for file in files {
        let _ = file.rewind().and_then(|()| file.read_to_string(&mut text));
    }
    text
}

impl SocketTables {
    /// Waits for the connections that the command's side has closed. What a daemon holds open is not waited for.
    pub async fn until_delivered(&mut self) {
        let (start, mut pause) = (Instant::now(), Duration::from_millis(1));
        let (mut last, mut last_change) = (self.closing(), start);
        while !last.is_empty() && last_change.elapsed() < QUIET && start.elapsed() < AT_MOST {
            tokio::time::sleep(pause).await;
            pause = (pause * 2).min(Duration::from_millis(50));
            let closing = self.closing();
            if closing != last {
                (last, last_change) = (closing, Instant::now());
            }
        }
    }

    /// Reads lines such as `TCP6: inuse 2`.
    fn count(&mut self) -> usize {
        let text = read_anew(&mut self.counts);
        let lines = text.lines().filter(|line| line.starts_with("TCP"));
        lines.filter_map(|line| line.split(' ').nth(2)?.parse::<usize>().ok()).sum()
    }

    /// The lengths of the queues of each such socket, as text that changes when bytes move.
    fn closing(&mut self) -> Vec<String> {
        // A list takes milliseconds to read, since the kernel walks the whole machine's sockets for it.
        if self.count() == self.own_ports.len() {
            return Vec::new();
        }
        let text = read_anew(&mut self.lists);
        let is_own = |local: &str| self.own_ports.iter().any(|port| local.ends_with(&format!(":{port:04X}")));
        let queues = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
            [_, _, _, FIN_WAIT_1, queues, ..] => Some(queues.to_owned()),
            [_, local, _, CLOSE_WAIT, queues, ..] if is_own(local) => Some(queues.to_owned()),
            _ => None,
        };
        text.lines().filter_map(queues).collect()
    }
}
