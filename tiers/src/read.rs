//! Reads profiles. A preset is a profile too, so it is read by the same code.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;

use egress_policy::document::{self, Node};
use egress_policy::read::{Fields, amend_sets, facts, profile_guardrails, value};
use egress_policy::{Code, Diagnostic, Diagnostics, Facts, Guardrails, Invalid, Layout, Sets, Source};

use crate::presets::{Platform, TIERS, preset_names, preset_text, tenth_address};
use crate::profile::Profile;
use crate::settings::{StartGate, api_server, extra_roots, resources, start_gate, upstream_proxy};

const KEYS: [&str; 13] = [
    "preset",
    "ipBlockExcept",
    "defaultTier",
    "tiers",
    "sidecarImage",
    "sidecarResources",
    "layout",
    "upstreamProxy",
    "sets",
    "startGate",
    "extraRoots",
    "guardrails",
    "apiServer",
];

impl Profile {
    pub fn preset(name: &str, diagnostics: &mut Diagnostics) -> Option<Self> {
        let (name, text) =
            diagnostics.take(find_preset(name).map_err(|invalid| Diagnostic::invalid(Code::InvalidValue, invalid)))?;
        let source = Source::new(format!("<preset {name}>"), text);
        // These two presets start from the built-in tiers alone. Every other profile starts from one of them.
        let profile = read(&source, diagnostics, |diagnostics| match name.as_str() {
            "generic" | "docker" => {
                read(&Source::new("<built-in tiers>", TIERS), diagnostics, |_| Some(empty_profile()))
            }
            _ => Self::preset("generic", diagnostics),
        })?;
        Some(Self { platform: Platform::of_preset(&name), ..profile })
    }

    /// Loads a preset by its name, or else a profile file by its path.
    pub fn load(argument: &str, diagnostics: &mut Diagnostics) -> Option<Self> {
        let is_preset = preset_names().contains(&argument);
        if is_preset || !(argument.contains(['/', '.', '\\']) || Path::new(argument).is_file()) {
            return Self::preset(argument, diagnostics);
        }
        let source = diagnostics.take(Source::open(Path::new(argument)))?;
        Self::read(&source, diagnostics)
    }

    pub fn read(source: &Arc<Source>, diagnostics: &mut Diagnostics) -> Option<Self> {
        read(source, diagnostics, |diagnostics| Self::preset("generic", diagnostics))
    }

    /// Checks the name of a container image.
    pub fn image_name(text: &str) -> Result<String, Invalid> {
        let legal = |byte: u8| byte.is_ascii_alphanumeric() || b"._-/:@".contains(&byte);
        let valid = text.starts_with(|c: char| c.is_ascii_alphanumeric()) && text.bytes().all(legal);
        let invalid = || Invalid::new(format!("`{text}` is not an image name"), "write `name:tag` or `name@sha256:…`");
        valid.then(|| text.to_owned()).ok_or_else(invalid)
    }
}

fn find_preset(name: &str) -> Result<(String, &'static str), Invalid> {
    let name = name.to_ascii_lowercase();
    let text = preset_text(&name).ok_or_else(|| Invalid::choice("preset", &name, &preset_names()))?;
    Ok((name, text))
}

fn empty_profile() -> Profile {
    Profile {
        facts: Facts::default(),
        ip_block_except: true,
        default_tier: String::new(),
        tiers: BTreeMap::new(),
        sidecar_image: concat!("egress-sidecar:", env!("CARGO_PKG_VERSION")).to_owned(),
        sidecar_resources: None,
        platform: Platform::Other,
        layout: Layout::Sidecar,
        upstream_proxy: None,
        sets: Sets::built_in().clone(),
        start_gate: StartGate::default(),
        extra_roots: None,
        guardrails: Guardrails::default(),
        api_server: None,
    }
}

/// Reads a profile on top of its `preset`, or on top of `base` if it has no `preset`.
fn read(
    source: &Arc<Source>,
    diagnostics: &mut Diagnostics,
    base: impl FnOnce(&mut Diagnostics) -> Option<Profile>,
) -> Option<Profile> {
    diagnostics.unless_errors(|diagnostics| {
        let documents = diagnostics.take(document::parse(source))?;
        let [document] = documents.as_slice() else {
            let error = Diagnostic::error(Code::Empty, format!("{} must contain exactly one profile", source.name()));
            return diagnostics.take(Err(error.help("the smallest profile is `preset: generic`")));
        };
        let fields = Fields::new(
            document,
            "a profile",
            &[KEYS.as_slice(), &facts::KEYS, &facts::FAMILY_KEYS].concat(),
            diagnostics,
        )?;
        let mut profile = match fields.get("preset").and_then(|name| value::parsed(name, diagnostics, find_preset)) {
            Some((name, _)) => Profile::preset(&name, diagnostics)?,
            None => base(diagnostics)?,
        };
        amend(&mut profile, &fields, diagnostics);
        Some(profile)
    })
}

/// If a preset's resolver is at the tenth address of its Service range and the profile changes that range, moves the
/// resolver to the new range.
fn move_resolver_with_service_ranges(preset: &Facts, facts: &mut Facts) {
    let tenths = |facts: &Facts| -> Vec<IpAddr> {
        facts.service_cidrs.iter().filter_map(|range| tenth_address(range.network())).collect()
    };
    let (old, new) = (tenths(preset), tenths(facts));
    let Some((preset_dns, dns)) = preset.dns.as_ref().zip(facts.dns.as_mut()) else { return };
    if old != new && dns.addresses == preset_dns.addresses && old.iter().any(|address| dns.addresses.contains(address))
    {
        dns.addresses.retain(|address| !old.contains(address));
        dns.addresses.extend(new);
    }
}

fn amend(profile: &mut Profile, fields: &Fields<'_>, diagnostics: &mut Diagnostics) {
    let preset = profile.facts.clone();
    facts::amend(&mut profile.facts, fields, diagnostics);
    move_resolver_with_service_ranges(&preset, &mut profile.facts);
    if let Some(node) = fields.get("sidecarResources") {
        profile.sidecar_resources = resources::read(node, diagnostics);
    }
    if let Some(layout) = fields.get("layout").and_then(|name| value::parsed(name, diagnostics, str::parse)) {
        profile.layout = layout;
    }
    if let Some(node) = fields.get("upstreamProxy") {
        profile.upstream_proxy = upstream_proxy::read(node, diagnostics);
    }
    if let Some(gate) = fields.get("startGate").and_then(|node| start_gate::read(node, &profile.facts, diagnostics)) {
        profile.start_gate = gate;
    }
    if let Some(node) = fields.get("apiServer") {
        profile.api_server = api_server::read(node, diagnostics);
    }
    if let Some(node) = fields.get("extraRoots") {
        profile.extra_roots = extra_roots::read(node, diagnostics);
    }
    if let Some(sets) = fields.non_null("sets") {
        amend_sets(&mut profile.sets, sets, diagnostics);
    }
    if let Some(flag) = fields.get("ipBlockExcept").and_then(|flag| value::boolean(flag, diagnostics)) {
        profile.ip_block_except = flag;
    }
    if let Some(image) =
        fields.get("sidecarImage").and_then(|image| value::parsed(image, diagnostics, Profile::image_name))
    {
        profile.sidecar_image = image;
    }
    for (name, body) in fields.non_null("tiers").map(|tiers| value::entries(tiers, diagnostics)).unwrap_or_default() {
        let body = Fields::new(body, "a tier", &["defaultAction", "egress"], diagnostics);
        if let Some((name, body)) = value::parsed(name, diagnostics, value::tier_name).zip(body) {
            profile.tiers.insert(name.clone(), facts::tier(name, &body, diagnostics));
        }
    }
    let known =
        |name: &Node| value::parsed(name, diagnostics, |text| Ok(profile.tier(&value::tier_name(text)?)?.name.clone()));
    if let Some(name) = fields.get("defaultTier").and_then(known) {
        profile.default_tier = name;
    }
    // The guardrails come last, because the ceiling may use the profile's sets and tiers.
    if let Some(node) = fields.get("guardrails") {
        let guardrails = profile_guardrails(node, &profile.sets, |ceiling| profile.compile(ceiling), diagnostics);
        profile.guardrails = guardrails.unwrap_or_default();
    }
}
