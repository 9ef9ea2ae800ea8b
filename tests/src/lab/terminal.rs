//! Runs a command on a real pseudo-terminal, where a test types keys and reads the output.

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::{Arc, Mutex};

use nix::fcntl::{FcntlArg, FdFlag, fcntl};
use nix::libc;
use nix::pty::{Winsize, openpty};

use super::{Process, eventually};

pub struct Terminal {
    keyboard: File,
    /// The output since the last text that the test waited for.
    screen: Arc<Mutex<String>>,
    pub process: Process,
}

impl Terminal {
    /// Starts a command as the leader of a session on a new terminal.
    pub fn start(mut command: Command) -> Self {
        let pty = openpty(&Winsize { ws_row: 24, ws_col: 200, ws_xpixel: 0, ws_ypixel: 0 }, None).unwrap();
        for end in [&pty.master, &pty.slave] {
            fcntl(end, FcntlArg::F_SETFD(FdFlag::FD_CLOEXEC)).unwrap();
        }
        let end = || pty.slave.try_clone().unwrap();
        command.stdin(end()).stdout(end()).stderr(end());
        let take_terminal = || {
            nix::unistd::setsid()?;
            // SAFETY: this request takes a number, and no pointer.
            nix::errno::Errno::result(unsafe { libc::ioctl(0, libc::TIOCSCTTY, 0) })?;
            Ok(())
        };
        // SAFETY: the closure only makes system calls.
        let process = Process(unsafe { command.pre_exec(take_terminal) }.spawn().unwrap());

        let (keyboard, screen) = (File::from(pty.master), Arc::<Mutex<String>>::default());
        let (mut output, shown) = (keyboard.try_clone().unwrap(), Arc::clone(&screen));
        std::thread::spawn(move || {
            let mut buffer = [0; 4096];
            while let Ok(length @ 1..) = output.read(&mut buffer) {
                shown.lock().unwrap().push_str(&String::from_utf8_lossy(&buffer[..length]));
            }
        });
        Self { keyboard, screen, process }
    }

    pub fn press(&mut self, keys: &str) {
        self.keyboard.write_all(keys.as_bytes()).unwrap();
    }

    /// Waits until the terminal shows the text, and returns the output that came before it.
    #[track_caller]
    pub fn expect(&self, text: &str) -> String {
        eventually(&format!("the terminal shows `{text}`"), || self.screen.lock().unwrap().contains(text));
        let mut screen = self.screen.lock().unwrap();
        let (before, after) = screen.split_once(text).map(|(a, b)| (a.to_owned(), b.to_owned())).unwrap();
        *screen = after;
        before
    }

    pub fn resize(&self, rows: u16, columns: u16) {
        let size = Winsize { ws_row: rows, ws_col: columns, ws_xpixel: 0, ws_ypixel: 0 };
        // SAFETY: the descriptor is open, and this request reads one `winsize` through the pointer.
        assert_eq!(unsafe { libc::ioctl(self.keyboard.as_raw_fd(), libc::TIOCSWINSZ, &raw const size) }, 0);
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("--- terminal\n{}", self.screen.lock().unwrap());
        }
    }
}
