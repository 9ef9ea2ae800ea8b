//! Reads single keys from the terminal for `ctl watch`, and restores the terminal's settings afterwards.

use std::fs::File;
use std::io::{self, IsTerminal};
use std::os::unix::fs::OpenOptionsExt;

use nix::fcntl::OFlag;
use nix::sys::termios::{
    _POSIX_VDISABLE, FlushArg, LocalFlags, SetArg, SpecialCharacterIndices, Termios, tcflush, tcgetattr, tcsetattr,
};
use tokio::io::AsyncReadExt;
use tokio::net::unix::pipe::Receiver;

/// Dropping this restores the settings.
pub struct Terminal {
    keyboard: Receiver,
    settings_before: Termios,
}

impl Terminal {
    pub fn is_attached() -> bool {
        io::stdin().is_terminal() && io::stdout().is_terminal()
    }

    pub fn columns() -> Option<usize> {
        terminal_size::terminal_size_of(io::stdout()).map(|(width, _)| width.0.into())
    }

    pub fn open() -> io::Result<Self> {
        // The terminal is opened again, because making standard input non-blocking would affect the shell too.
        let file = File::options().read(true).custom_flags(OFlag::O_NONBLOCK.bits()).open("/dev/tty")?;
        let terminal =
            Self { settings_before: tcgetattr(&file)?, keyboard: Receiver::from_owned_fd_unchecked(file.into())? };
        let mut settings = terminal.settings_before.clone();
        settings.local_flags.remove(LocalFlags::ICANON | LocalFlags::ECHO);
        // Ctrl-Z is turned off, because it would return to the shell with these settings.
        use SpecialCharacterIndices::{VMIN, VSUSP, VTIME};
        for (index, value) in [(VMIN, 1), (VTIME, 0), (VSUSP, _POSIX_VDISABLE)] {
            if let Some(character) = settings.control_chars.get_mut(index as usize) {
                *character = value;
            }
        }
        tcsetattr(&terminal.keyboard, SetArg::TCSAFLUSH, &settings)?;
        Ok(terminal)
    }

    /// Waits for input. Returns `None` for several bytes at once, such as pasted text or an escape sequence.
    pub async fn key(&mut self) -> io::Result<Option<u8>> {
        let mut buffer = [0; 256];
        let length = self.keyboard.read(&mut buffer).await?;
        match buffer.get(..length).unwrap_or_default() {
            [] => Err(io::ErrorKind::UnexpectedEof.into()),
            [key] => Ok(Some(*key)),
            _ => Ok(None),
        }
    }

    /// Discards what has been typed but not read.
    pub fn discard_input(&self) -> io::Result<()> {
        Ok(tcflush(&self.keyboard, FlushArg::TCIFLUSH)?)
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        let _ = tcsetattr(&self.keyboard, SetArg::TCSAFLUSH, &self.settings_before);
    }
}
