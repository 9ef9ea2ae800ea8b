//! The real sidecar on the real kernel, in the lab.

mod aliases;
mod answers;
mod api;
mod audit;
mod both_layers;
mod browser;
mod clusters;
mod company_proxy;
mod decrypted;
mod endurance;
mod faults;
mod firewall;
mod gateway;
mod gateway_load;
mod gvisor;
mod inspect;
mod invisible;
mod lists;
mod lookups;
mod modes;
mod proxy;
mod resolvers;
mod run;
mod stored;
mod updates;
mod verify;
