//! Generates DNS load with dnsperf, and provides a resolver that has a different IP address for every domain name.

use std::net::Ipv4Addr;

use super::{Lab, Process, RESOLVER};

/// The IP address on which [`Lab::synthetic_resolver`] listens.
pub const SYNTHETIC_RESOLVER: &str = "198.51.100.53";

/// Returns the nth domain name below `new.test`. It resolves to a private IP address, to which nothing is ever sent.
pub fn synthetic_name(n: u32) -> String {
    format!("ip-{}.new.test", Ipv4Addr::from_bits(0x0a80_0001 + n).to_string().replace('.', "-"))
}

/// The figures that dnsperf reports.
pub struct DnsperfReport {
    pub per_second: f64,
    pub completed: u64,
    pub lost: u64,
    /// The counts of the response codes, such as `NOERROR 100 (100.00%)`.
    pub codes: String,
    /// Each query's latency in seconds, sorted. dnsperf reports them only with `-v`.
    pub latencies: Vec<f64>,
}

impl DnsperfReport {
    /// Asserts that every response had this code.
    #[track_caller]
    pub fn assert_all(&self, code: &str) {
        assert_eq!(self.codes, format!("{code} {} (100.00%)", self.completed));
    }
}

impl Lab {
    /// Starts dnsmasq with answers for `allowed.test` and for every [`synthetic_name`].
    pub fn synthetic_resolver(&self) -> Process {
        let flags = [
            "--synth-domain=new.test,10.128.0.0,10.255.255.255,ip-",
            "--host-record=allowed.test,198.51.100.10",
            "--local-ttl=300",
        ];
        self.dnsmasq(&self.world, SYNTHETIC_RESOLVER, 53, &flags)
    }

    /// Writes a file of queries for [`Self::dnsperf`].
    pub fn write_queries(&self, file: &str, names: impl Iterator<Item = String>) {
        self.write(file, &names.map(|name| name + " A\n").collect::<String>());
    }

    /// Runs dnsperf in the pod. The flags must bound the run, with `-l` or `-n`.
    pub fn dnsperf(&self, file: &str, flags: &str) -> DnsperfReport {
        let server = if flags.contains("-s ") { String::new() } else { format!(" -s {RESOLVER}") };
        let text = self.run(&format!("dnsperf -d {file} {flags}{server}")).success();
        let field = |name: &str| {
            text.lines().find_map(|line| line.trim().strip_prefix(name)).unwrap_or_else(|| panic!("{text}")).trim()
        };
        let number = |name| field(name).split(' ').next().unwrap().parse::<f64>().unwrap();
        let answers = text.lines().filter(|line| line.starts_with("> N"));
        let mut latencies: Vec<f64> = answers.map(|line| line.rsplit(' ').next().unwrap().parse().unwrap()).collect();
        latencies.sort_by(f64::total_cmp);
        DnsperfReport {
            per_second: number("Queries per second:"),
            completed: number("Queries completed:") as u64,
            lost: number("Queries lost:") as u64,
            codes: field("Response codes:").to_owned(),
            latencies,
        }
    }
}
