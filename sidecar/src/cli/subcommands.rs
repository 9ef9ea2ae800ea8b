//! Implements the small subcommands: `health`, `authority` and `cleanup`.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::time::Duration;

use egress_policy::printable;

use crate::errors::Fatal;
use crate::interception::TlsInterceptor;
use crate::settings::Settings;
use crate::{firewall, system};

pub fn health(mut api: SocketAddr) -> io::Result<()> {
    const READ_TIMEOUT: Duration = Duration::from_secs(2);
    if api.ip().is_unspecified() {
        api.set_ip(Ipv4Addr::LOCALHOST.into());
    }
    let (mut stream, mut response) = (TcpStream::connect_timeout(&api, READ_TIMEOUT)?, String::new());
    stream.set_read_timeout(Some(READ_TIMEOUT))?;
    stream.write_all(b"GET /healthz HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n")?;
    stream.take(4096).read_to_string(&mut response)?;
    match response.starts_with("HTTP/1.1 200 ") {
        true => Ok(()),
        false => Err(io::Error::other(printable(response.lines().last().unwrap_or("no response")))),
    }
}

pub fn authority(settings: &Settings) -> Result<(), Fatal> {
    if settings.ca_dir.is_none() {
        return Err(Fatal::BadInput("give --ca-dir, the folder in which to store the CA".to_owned()));
    }
    let mut interceptor = TlsInterceptor::of(settings)?;
    interceptor.must_find_ca = false;
    interceptor.prepare().map_err(Fatal::BadInput)
}

pub fn cleanup() -> Result<(), Fatal> {
    system::raise_net_admin().map_err(Fatal::CannotEnforce)?;
    firewall::remove()
        .map_err(|error| Fatal::CannotEnforce(format!("cannot remove the table `inet {}`: {error}", firewall::TABLE)))
}
