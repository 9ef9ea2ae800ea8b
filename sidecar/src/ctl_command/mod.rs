//! Implements `egress-sidecar ctl`, which shows and changes the policy of a run while its command is running.

mod client;
mod output;
mod questions;
mod terminal;
mod watch;

use std::time::Duration;

use clap::Subcommand;
use egress_policy::printable;
use jiff::SignedDuration;
use tokio::runtime::Builder;

use crate::errors::Fatal;
use crate::session::{self, Reply, Request, SessionName, handshake};

const MAX_GRANT: Duration = Duration::from_hours(365 * 24);

#[derive(clap::Args)]
pub struct Options {
    /// The run to use, as `ctl list` names it [default: your only run]
    #[arg(long, value_name = "NAME", global = true)]
    session: Option<SessionName>,
    #[command(subcommand)]
    action: Action,
}

#[derive(Subcommand)]
enum Action {
    /// List your runs
    #[command(after_help = "Example:\n  egress-sidecar ctl list")]
    List,
    /// Allow a destination until the run ends. This never lifts a deny, and never widens a domain's request rules
    #[command(after_help = "Example:\n  egress-sidecar ctl allow github.com:443 --for 10m")]
    Allow {
        /// What to allow, written as for `run --allow`
        entry: String,
        /// End the grant, and close its connections, after this time, such as 90s, 10m or 1h30m
        #[arg(long = "for", value_name = "DURATION", value_parser = duration)]
        duration: Option<Duration>,
    },
    /// Deny a destination before every rule until the run ends, and close its open connections
    #[command(after_help = "Example:\n  egress-sidecar ctl deny github.com")]
    Deny {
        /// What to deny, written as for `run --deny`
        entry: String,
    },
    /// List what the run has blocked, and what would allow it
    #[command(after_help = "Example:\n  egress-sidecar ctl blocked --follow")]
    Blocked {
        /// Keep printing blocks as they happen, until the run ends
        #[arg(long)]
        follow: bool,
    },
    /// Print the run's policy with its grants and denies, as a file for `run --policy-file`
    #[command(after_help = "Example:\n  egress-sidecar ctl policy > policy.json")]
    Policy,
    /// Show each block as it happens, and allow it with one key. It needs a terminal
    #[command(after_help = "Example:\n  egress-sidecar ctl watch")]
    Watch,
}

fn duration(text: &str) -> Result<Duration, &'static str> {
    let duration = text.parse::<SignedDuration>().ok().and_then(|duration| Duration::try_from(duration).ok());
    duration
        .filter(|duration| (Duration::from_secs(1)..=MAX_GRANT).contains(duration))
        .ok_or("write a time between a second and a year in hours, minutes and seconds, such as 90s, 10m or 1h30m")
}

pub fn run(options: Options) -> Result<(), Fatal> {
    if session::is_inside_a_run() {
        return Err(Fatal::CannotEnforce(
            "`ctl` does not work inside a run; only the person who started the run can use it, from outside".to_owned(),
        ));
    }
    handshake::allow_inspection().map_err(Fatal::cannot_start)?;
    let runtime = Builder::new_current_thread().enable_all().build().map_err(Fatal::cannot_start)?;
    runtime.block_on(perform(options)).map_err(Fatal::CannotEnforce)
}

async fn perform(Options { session, action }: Options) -> Result<(), String> {
    let request = match action {
        Action::List => return output::print(&output::table(&client::runs().await?)),
        Action::Watch => return watch::watch(session).await,
        Action::Allow { entry, duration } => Request::Allow { entry, duration },
        Action::Deny { entry } => Request::Deny { entry },
        Action::Blocked { follow } => Request::Blocked { follow },
        Action::Policy => Request::Policy,
    };
    let mut replies = client::send(&client::choose(session).await?, &request).await?;
    loop {
        match replies.next().await? {
            Reply::Block(block) => {
                if !output::print_if_read(&(output::line(&block) + "\n"))? {
                    return Ok(());
                }
            }
            Reply::Done { output, notes } => {
                notes.iter().for_each(|note| eprintln!("note: {}", printable(note)));
                return output::print(&output);
            }
            Reply::Run(_) | Reply::Failed(_) => return Err(client::UNEXPECTED_REPLY.to_owned()),
        }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn duration_needs_a_unit_and_a_sensible_length() {
        let seconds = |text| super::duration(text).ok().map(|duration| duration.as_secs());
        assert_eq!(["1s", "10m", "1h30m"].map(seconds), [Some(1), Some(600), Some(5400)]);
        assert_eq!(["", "10", "0s", "-5m", "5m ago", "9000h", "soon"].map(seconds), [None; 7]);
    }
}
