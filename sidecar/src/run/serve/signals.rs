//! Makes this process behave like the command towards its caller: it forwards signals, and stops and exits as the
//! command does.
//!
//! Both processes are in one process group, so a pipeline keeps its terminal, and signals from the terminal reach both.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitCode;

use nix::libc;
use nix::sys::signal::{SigSet, SigmaskHow, Signal, kill, killpg, raise};
use nix::sys::signalfd::{SfdFlags, SignalFd, siginfo};
use nix::unistd::{getpgid, getpgrp, getpid, getsid, tcgetpgrp, tcsetpgrp};

use crate::run::exit_code::KILLED;
use crate::run::isolate::Child;
use crate::run::sys;

const BLOCKED_SIGNALS: [Signal; 13] = {
    use Signal::*;
    [SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2, SIGALRM, SIGWINCH, SIGTSTP, SIGTTIN, SIGTTOU, SIGCONT, SIGCHLD]
};

pub enum Ending {
    Code(u8),
    /// Ctrl-C ended the command. A shell aborts its loop or script only if its own child, this process, dies of SIGINT
    /// too.
    Interrupted,
}

impl Ending {
    pub fn pass_on(self) -> ExitCode {
        match self {
            Self::Code(code) => code.into(),
            Self::Interrupted => {
                apply_default_action(Signal::SIGINT);
                (KILLED + Signal::SIGINT as u8).into()
            }
        }
    }
}

/// Raises a blocked signal, and briefly unblocks it so that its default action applies to this process.
fn apply_default_action(signal: Signal) {
    let only = SigSet::from(signal);
    let _ = raise(signal).and_then(|()| only.thread_unblock()).and_then(|()| only.thread_block());
}

pub struct Signals {
    queue: SignalFd,
    mask_before: SigSet,
}

impl Signals {
    /// Blocks the signals for this thread and all threads that it starts. They are read from a queue instead.
    pub fn block() -> io::Result<Self> {
        // If the caller ignores SIGCHLD, the kernel would discard the command's exit code.
        sys::restore_default_action(Signal::SIGCHLD)?;
        let blocked = SigSet::from_iter(BLOCKED_SIGNALS);
        let mask_before = blocked.thread_swap_mask(SigmaskHow::SIG_BLOCK)?;
        Ok(Self { queue: SignalFd::with_flags(&blocked, SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC)?, mask_before })
    }

    pub fn mask_before(&self) -> SigSet {
        self.mask_before
    }

    pub fn watch(self, command: Child) -> CommandWatch {
        CommandWatch { queue: self.queue, command }
    }
}

pub struct CommandWatch {
    queue: SignalFd,
    command: Child,
}

impl CommandWatch {
    async fn next(&self) -> io::Result<(Signal, siginfo)> {
        loop {
            if let Some(info) = self.queue.read_signal()? {
                return Ok((Signal::try_from(info.ssi_signo as i32)?, info));
            }
            sys::until_readable(self.queue.as_fd()).await?;
        }
    }

    pub async fn until_the_command_ends(&mut self) -> io::Result<Ending> {
        let mut saw_ctrl_c = false;
        loop {
            let (signal, info) = self.next().await?;
            if signal != Signal::SIGCHLD {
                saw_ctrl_c |= signal == Signal::SIGINT && info.ssi_code == libc::SI_KERNEL;
                if !self.command_already_has(signal, &info) {
                    let _ = kill(self.command.pid(), signal);
                }
                continue;
            }
            let Some(status) = self.command.status()? else { continue };
            match (status.code(), status.signal(), status.stopped_signal()) {
                (Some(code), ..) => return Ok(Ending::Code(code as u8)),
                (_, Some(libc::SIGINT), _) if saw_ctrl_c => return Ok(Ending::Interrupted),
                (_, Some(signal), _) => return Ok(Ending::Code(KILLED + signal as u8)),
                (_, _, Some(signal)) => self.stop_too(Signal::try_from(signal)?),
                (None, None, None) => {}
            }
        }
    }

    /// Returns when a signal asks this process to terminate. It is used after the command has ended.
    pub async fn until_termination_signal(&self) {
        while let Ok((signal, _)) = self.next().await {
            if [Signal::SIGHUP, Signal::SIGINT, Signal::SIGQUIT, Signal::SIGTERM].contains(&signal) {
                return;
            }
        }
    }

    /// Returns whether the signal need not be forwarded, because the command sent it or also received it from the
    /// terminal.
    fn command_already_has(&self, signal: Signal, info: &siginfo) -> bool {
        if info.ssi_code != libc::SI_KERNEL {
            return info.ssi_pid as i32 == self.command.pid().as_raw();
        }
        // A terminal hangup is sent only to the session leader, and an alarm only to one process.
        let is_for_us_alone = signal == Signal::SIGALRM || (signal == Signal::SIGHUP && getsid(None) == Ok(getpid()));
        !is_for_us_alone && getpgid(Some(self.command.pid())) == Ok(getpgrp())
    }

    /// Stops this process, so that the shell sees its job stop. Returns when the job is resumed.
    fn stop_too(&self, signal: Signal) {
        // Without a terminal there is no job control. Whoever stopped the command would resume only the command, so
        // this process must keep running.
        let Ok(terminal) = File::open("/dev/tty") else { return };
        let group = getpgid(Some(self.command.pid())).ok().filter(|group| *group != getpgrp());
        let had_terminal = group.is_some() && tcgetpgrp(&terminal).ok() == group;
        apply_default_action(if signal == Signal::SIGSTOP { Signal::SIGTSTP } else { signal });

        // If the command is an interactive shell, it has its own process group, which the caller's shell does not know
        // about and will not resume.
        if let Some(group) = group {
            if had_terminal && tcgetpgrp(&terminal) == Ok(getpgrp()) {
                let _ = tcsetpgrp(&terminal, group);
            }
            let _ = killpg(group, Signal::SIGCONT);
        }
    }
}
