//! Implements `ctl watch`: prints each block, and keeps one question on the last line of the terminal.

use std::io;
use std::time::{Duration, Instant};

use egress_policy::printable;
use futures_util::future::select_all;
use tokio::signal::unix::{SignalKind, signal};

use super::client::{self, Replies};
use super::output;
use super::questions::Questions;
use super::terminal::Terminal;
use crate::session::{Reply, Request, SessionName};

const TEN_MINUTES: Duration = Duration::from_mins(10);
const CTRL_D: u8 = 4;
/// This erases the cursor's row and all rows below it.
const ERASE_QUESTION: &str = "\r\x1b[J";
const ROW_UP: &str = "\x1b[A";

pub async fn watch(session: Option<SessionName>) -> Result<(), String> {
    if !Terminal::is_attached() {
        return Err("`ctl watch` needs a terminal; in a script, use `ctl blocked --follow`".to_owned());
    }
    let name = client::choose(session).await?;
    let blocks = client::send(&name, &Request::Blocked { follow: true }).await?;
    // The handlers are installed first, so that no signal ends this process before it has restored the terminal.
    let kinds = [SignalKind::interrupt(), SignalKind::terminate(), SignalKind::hangup(), SignalKind::quit()];
    let mut signals = kinds.map(signal).into_iter().collect::<io::Result<Vec<_>>>().map_err(terminal_error)?;
    let mut terminal = Terminal::open().map_err(terminal_error)?;
    let outcome = tokio::select! {
        outcome = ask_until_done(&name, blocks, &mut terminal) => outcome,
        _ = select_all(signals.iter_mut().map(|signal| Box::pin(signal.recv()))) => Ok(()),
    };
    outcome.and(output::print(ERASE_QUESTION))
}

async fn ask_until_done(name: &SessionName, mut blocks: Replies, terminal: &mut Terminal) -> Result<(), String> {
    let mut questions = Questions::default();
    print_line(&format!("Watching {name}. Press q to quit."))?;
    loop {
        print_question(&printable(&questions.prompt()))?;
        let opens_at = questions.opens_at();
        tokio::select! {
            // Keys come first, so that a flood of blocks cannot delay them.
            biased;
            key = terminal.key() => match key.map_err(terminal_error)? {
                Some(b'q' | CTRL_D) => return Ok(()),
                Some(key @ (b'a' | b't' | b's')) => answer(name, key, &mut questions).await?,
                _ => questions.delay(Instant::now()),
            },
            () = tokio::time::sleep_until(opens_at.unwrap_or_else(Instant::now).into()), if opens_at.is_some() => {
                terminal.discard_input().map_err(terminal_error)?;
                questions.open();
            }
            reply = blocks.next() => {
                let Reply::Block(block) = reply? else { return print_line("The run has ended.") };
                print_line(&output::line(&block))?;
                if let Some(entry) = block.entry {
                    questions.add(entry, Instant::now());
                }
            }
        }
    }
}

async fn answer(name: &SessionName, key: u8, questions: &mut Questions) -> Result<(), String> {
    let Some(entry) = questions.answer(Instant::now()) else { return Ok(()) };
    if key == b's' {
        print_line(&format!("skipped {entry}"))?;
        questions.never_ask_again(entry);
    } else {
        let request = Request::Allow { entry, duration: (key == b't').then_some(TEN_MINUTES) };
        let text = match async { client::send(name, &request).await?.next().await }.await {
            Ok(Reply::Done { output, .. }) => output,
            Ok(_) => client::UNEXPECTED_REPLY.to_owned(),
            Err(why) => format!("error: {why}"),
        };
        text.lines().try_for_each(print_line)?;
    }
    // The next question appears only now.
    questions.delay(Instant::now());
    Ok(())
}

/// A question can wrap. The cursor is left in its first row, so that all of it is erased later.
fn print_question(text: &str) -> Result<(), String> {
    let more_rows = Terminal::columns().and_then(|columns| text.len().saturating_sub(1).checked_div(columns));
    output::print(&format!("{ERASE_QUESTION}{text}{}", ROW_UP.repeat(more_rows.unwrap_or(0))))
}

/// Prints a line in place of the question.
fn print_line(text: &str) -> Result<(), String> {
    output::print(&format!("{ERASE_QUESTION}{}\n", printable(text)))
}

fn terminal_error(error: io::Error) -> String {
    format!("cannot use the terminal: {error}")
}
