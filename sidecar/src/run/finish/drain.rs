//! Delivers the data that the command wrote before it ended, as the kernel would if there were no proxy in between.
//!
//! Each connection has an inner socket in the command's namespace, and an outer socket to the server. Data is safe once
//! the outer socket has all of it and has been shut down for writing. Any other outer socket is reset, so that no
//! server mistakes partial data for complete data.

use std::collections::{BTreeSet, HashMap};
use std::fmt::Write;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use egress_policy::sidecar_ports;

use super::socket_table::{Row, SocketTable};
use super::tcp_socket::{self, State, TcpSocket};
use crate::listener::Pool;

/// The time to wait for data that no socket shows, and for background processes. A warning about the wait is also
/// delayed this long.
const SHORT_WAIT: Duration = Duration::from_secs(2);
const LONGEST_PAUSE: Duration = Duration::from_millis(50);
/// At most this many inner and outer sockets are watched for a reset by their peer, because each needs a file
/// descriptor.
const MAX_WATCHED: usize = 64;
const MAX_NAMED: usize = 5;

pub struct Drain {
    table: SocketTable,
    /// The port of each listener that this process has inside the namespace.
    own_ports: Vec<u16>,
    connections: Arc<Pool>,
    resolvers: Vec<SocketAddr>,
    /// The outer sockets that had unsent data at the last inspection.
    watched: Vec<(SocketAddr, TcpSocket)>,
    /// The inner sockets whose peer, the command's socket, had unsent data at the last inspection.
    receiving: Vec<(SocketAddr, TcpSocket)>,
    /// The destinations of the connections that were reset because a background process still had them open.
    reset_background: BTreeSet<SocketAddr>,
    /// The servers that reset a connection while it had unsent data.
    reset_by_server: BTreeSet<SocketAddr>,
    /// Whether the backlog was empty at some moment. Any data after that moment does not come from the command.
    is_delivered: bool,
}

/// The work that remains at one moment.
#[derive(Default, PartialEq, Eq)]
struct Backlog {
    /// The number of undelivered bytes. This is a lower bound, because data in the proxy's own buffers is not visible.
    bytes: usize,
    inner_sockets: usize,
    finished_outer_sockets: usize,
    /// The servers of the outer sockets that have not been shut down for writing.
    unfinished: Vec<SocketAddr>,
    is_connecting: bool,
}

impl Backlog {
    /// An inner socket without a matching outer socket counts as work, because its request may be waiting for a DNS
    /// lookup.
    fn is_empty(&self) -> bool {
        self.bytes == 0 && self.unfinished.is_empty() && self.inner_sockets <= self.finished_outer_sockets
    }
}

/// Selects which unfinished connections to reset.
#[derive(Clone, Copy, PartialEq)]
enum Reset {
    /// Reset the connections that a background process still has open, if they have no data waiting.
    Idle,
    /// Reset all connections that a background process still has open.
    Held,
    All,
}

pub struct Outcome {
    /// Whether some data was abandoned.
    pub is_incomplete: bool,
    /// The text for standard error, which is empty if everything was delivered.
    pub report: String,
}

impl Drain {
    pub fn new(table: SocketTable, own_ports: Vec<u16>, connections: Arc<Pool>, resolvers: Vec<SocketAddr>) -> Self {
        let (watched, receiving, reset_background, reset_by_server) = Default::default();
        Self {
            table,
            own_ports,
            connections,
            resolvers,
            watched,
            receiving,
            reset_background,
            reset_by_server,
            is_delivered: false,
        }
    }

    /// Returns when everything has been delivered, or when there has been no progress for `idle_timeout`.
    pub async fn wait(&mut self, idle_timeout: Duration) {
        let (start, mut pause, mut has_warned) = (Instant::now(), Duration::from_millis(1), false);
        let (mut last, mut last_change) = (self.inspect_sockets(Reset::Idle), start);
        while !last.is_empty() {
            let is_busy = last.bytes > 0 || last.is_connecting;
            if last_change.elapsed() >= if is_busy { idle_timeout } else { idle_timeout.min(SHORT_WAIT) } {
                return;
            }
            let is_late = start.elapsed() >= SHORT_WAIT;
            if is_busy && is_late && !std::mem::replace(&mut has_warned, true) {
                let servers = listed(last.unfinished.iter());
                tracing::warn!(
                    "the command has ended, but its data is still being sent to {servers}; press Ctrl-C to stop waiting"
                );
            }
            tokio::time::sleep(pause).await;
            pause = (pause * 2).min(LONGEST_PAUSE);
            let backlog = self.inspect_sockets(if is_late { Reset::Held } else { Reset::Idle });
            if backlog != last {
                (last, last_change) = (backlog, Instant::now());
            }
        }
        self.is_delivered = true;
    }

    /// Resets every unfinished connection, and reports what was lost.
    pub fn finish(mut self) -> Outcome {
        let (left, mut report) = (self.inspect_sockets(Reset::All), String::new());
        if !self.reset_background.is_empty() {
            let servers = listed(self.reset_background.iter());
            let _ = writeln!(report, "egress-sidecar reset the connections that a background process had to {servers}");
        }
        if !self.reset_by_server.is_empty() {
            let servers = listed(self.reset_by_server.iter());
            let _ = writeln!(
                report,
                "egress-sidecar could not deliver all that the command wrote: {servers} reset the connection"
            );
        }
        let (servers, is_incomplete) = (listed(left.unfinished.iter()), left.bytes > 0 && !self.is_delivered);
        if is_incomplete {
            let _ = writeln!(
                report,
                "egress-sidecar could not deliver at least {} bytes that the command wrote, and reset the connections to {servers}",
                left.bytes
            );
        } else if left.unfinished.iter().any(|server| !self.reset_background.contains(server)) {
            let _ = writeln!(report, "egress-sidecar reset the unfinished connections to {servers}");
        }
        Outcome { is_incomplete, report }
    }

    /// Measures the backlog, and notes the connections that have been reset since the last inspection.
    fn inspect_sockets(&mut self, reset: Reset) -> Backlog {
        let watched = std::mem::take(&mut self.watched);
        self.note_resets(&watched);
        for (server, socket) in std::mem::take(&mut self.receiving) {
            if socket.state() == State::Closed && socket.unread() > 0 {
                tracing::warn!("the kernel discarded data that the command had not yet sent to {server}");
            }
        }
        let backlog = self.measure(reset, &watched);
        // A socket that was reset during the measurement is no longer watched. `Reset::All` resets sockets itself.
        if reset != Reset::All {
            self.note_resets(&watched);
        }
        backlog
    }

    fn note_resets(&mut self, watched: &[(SocketAddr, TcpSocket)]) {
        // The kernel counts the FIN as one unacknowledged byte.
        let reset = watched.iter().filter(|(_, socket)| socket.state() == State::Closed && socket.unacknowledged() > 1);
        self.reset_by_server.extend(reset.map(|(server, _)| *server));
    }

    /// Inner sockets are inspected before outer ones, in the direction that data moves, so that no data is missed. A
    /// socket that only `watched` still keeps open does not count.
    fn measure(&mut self, reset: Reset, watched: &[(SocketAddr, TcpSocket)]) -> Backlog {
        let mut backlog = Backlog::default();
        if self.table.count() == self.own_ports.len() && self.connections.count() == 0 {
            return backlog;
        }
        let (mut descriptors, rows) =
            (tcp_socket::descriptors(watched.iter().map(|(_, socket)| socket)), self.table.rows());
        // A socket that this process has closed can receive nothing more.
        let is_closed_here =
            |row: &Row| row.inode == 0 && row.state == State::Finished && self.own_ports.contains(&row.local.port());
        let is_own = |row: &&Row| descriptors.contains_key(&row.inode) || self.own_ports.contains(&row.local.port());
        let (own, others): (Vec<&Row>, Vec<&Row>) =
            rows.iter().filter(|row| row.state != State::Closed && !is_closed_here(row)).partition(is_own);
        let mut by_address: HashMap<SocketAddr, Vec<&Row>> = HashMap::new();
        others.into_iter().for_each(|row| by_address.entry(row.local).or_default().push(row));

        for row in own {
            let descriptor = descriptors.remove(&row.inode);
            if row.local.port() == sidecar_ports::DNS {
                continue;
            }
            let peer = by_address.get(&row.remote).and_then(|rows| peer_of(row, rows));
            let bytes = row.unread + peer.map_or(0, |peer| peer.unsent);
            let is_open_in_background = peer.is_some_and(|peer| peer.inode != 0 && peer.state.can_write());
            let open = || {
                let socket = TcpSocket::open(row.inode, descriptor?)?;
                Some((socket.original_destination().unwrap_or(row.remote), socket))
            };
            if is_open_in_background
                && (bytes == 0 || reset != Reset::Idle)
                && let Some((server, socket)) = open()
            {
                self.reset_background.insert(server);
                // The proxy forwards the reset to the server, after the data that it has already read.
                socket.reset();
            } else {
                backlog.bytes += bytes;
                if row.state == State::Open && bytes > row.unread && self.receiving.len() < MAX_WATCHED {
                    self.receiving.extend(open());
                }
            }
            backlog.inner_sockets += 1;
        }
        for socket in descriptors.into_iter().filter_map(|(inode, descriptor)| TcpSocket::open(inode, descriptor)) {
            self.inspect_outer_socket(socket, reset, &mut backlog);
        }
        backlog
    }

    fn inspect_outer_socket(&mut self, socket: TcpSocket, reset: Reset, backlog: &mut Backlog) {
        let state = socket.state();
        let Some(server) = socket.peer().filter(|peer| state != State::Closed && !self.resolvers.contains(peer)) else {
            return;
        };
        if state == State::Finished {
            backlog.finished_outer_sockets += 1;
            return socket.leave_to_the_kernel();
        }
        let bytes = if state == State::Connecting { 0 } else { socket.unacknowledged() };
        backlog.bytes += bytes;
        backlog.is_connecting |= state == State::Connecting;
        backlog.unfinished.push(server);
        if reset == Reset::All {
            socket.reset();
        } else if bytes > 0 && self.watched.len() < MAX_WATCHED {
            self.watched.push((server, socket));
        }
    }
}

/// Finds the command's end of a connection among the sockets at the right local address. For a redirected connection,
/// the remote addresses do not match.
fn peer_of<'a>(own: &Row, candidates: &[&'a Row]) -> Option<&'a Row> {
    let is_redirected = own.local.port() == sidecar_ports::GATEWAY;
    let matching = candidates.iter().filter(|row| row.remote == own.local || is_redirected);
    // Connections to different servers can share a local port. If several match, a closed one is chosen, so that its
    // data is waited for.
    matching.min_by_key(|row| (row.inode != 0, std::cmp::Reverse(row.unsent))).copied()
}

fn listed<'a>(servers: impl Iterator<Item = &'a SocketAddr>) -> String {
    let servers: BTreeSet<_> = servers.collect();
    let named: Vec<String> = servers.iter().take(MAX_NAMED).map(ToString::to_string).collect();
    match servers.len() {
        0 => "its servers".to_owned(),
        1..=MAX_NAMED => named.join(", "),
        count => format!("{} and {} more", named.join(", "), count - MAX_NAMED),
    }
}
