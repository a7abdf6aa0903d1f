//! The authority of a deployment, and the certificates that it issues.

use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use rcgen::ExtendedKeyUsagePurpose::{ClientAuth, ServerAuth};
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, IsCa, Issuer, KeyPair,
    KeyUsagePurpose,
};
use time::{Duration, OffsetDateTime};
use weavelet_wire::transport::lifetime::Lifetime;
use weavelet_wire::transport::pem;
use weavelet_wire::transport::tls::{OPERATOR, Tls, VIEWER, certificate_name};
use weavelet_wire::unique_id;
use weaver_topology::{Pki, Report, TlsDir, TlsFiles, Topology, read_regular};
use x509_parser::certificate::X509Certificate;
use x509_parser::parse_x509_certificate;

use crate::base::error::mistake;
use crate::base::file::{Mode, write_file};

const AUTHORITY_LIFETIME: Duration = Duration::days(30 * 365);

pub(crate) struct Policy {
    /// Of a new certificate. One with less than a third of this left is renewed.
    pub(crate) lifetime: Duration,
    pub(crate) new_authority: bool,
}

impl Default for Policy {
    fn default() -> Self {
        Self { lifetime: Duration::days(730), new_authority: false }
    }
}

/// The topology at `path`, with certificates that no other deployment has.
pub(crate) fn topology(path: &Path) -> Result<Topology> {
    let mut topology = crate::app::topology(path)?;
    topology.keep_keys_apart();
    Ok(topology)
}

/// Records that the files directly in `pki` are this topology's.
pub(crate) fn claim(pki: &Pki, topology: &Topology) -> Result<()> {
    write_file(&pki.owner_file(), topology.file_name() + "\n", Mode::Public)
}

/// Decides whose the files directly in `pki` are, where that is not recorded. They are this topology's,
/// unless it is not `topology.toml` and Weaver may have made them for another one beside it.
pub(crate) fn settle_owner(topology: &Topology) -> Result<()> {
    let is_open = |pki: &&Pki| {
        pki.top.0 == topology.tls_dir.0 && pki.owner().is_none() && pki.top.authority().key.exists()
    };
    let Some(pki) = topology.pki.as_ref().filter(is_open) else { return Ok(()) };
    let is_rival = |path: &Path| {
        path.extension().is_some_and(|extension| extension == "toml")
            && path.file_name() != topology.path().file_name()
            && Topology::read(path, &mut Report::default())
                .is_some_and(|other| other.tls().is_some_and(|dir| dir.0 == pki.top.0))
    };
    let mut beside = topology.dir().read_dir().into_iter().flatten().flatten();
    if topology.file_name() == "topology.toml" || !beside.any(|entry| is_rival(&entry.path())) {
        return claim(pki, topology);
    }
    let dir = &pki.below.0;
    std::fs::create_dir(dir).with_context(|| format!("cannot make {}", dir.display()))
}

/// Sees to it that each node and the operator have a good certificate, and says what that took.
pub(crate) fn ensure(topology: &Topology, policy: &Policy) -> Result<Vec<String>> {
    let dir = &topology.tls_dir;
    let nodes = topology.nodes.iter().map(|node| (node.name.as_str(), dir.node(&node.name)));
    let authority = dir.authority();
    // A machine that only deploys has neither the authority's key nor a person's.
    let can_issue = authority.key.exists() || !authority.cert.exists() || policy.new_authority;
    let people = [(OPERATOR, dir.operator()), (VIEWER, dir.viewer())];
    let people = people.into_iter().filter(|(_, files)| can_issue || files.key.exists());
    let holders: Vec<(&str, TlsFiles)> = nodes.chain(people).collect();
    let mut done = Vec::new();
    let all = holders.iter().map(|(_, files)| files).chain([&authority]);
    let is_odd = |path: &&PathBuf| path.metadata().is_ok_and(|kind| !kind.is_file());
    if let Some(odd) = all.flat_map(|files| [&files.cert, &files.key]).find(is_odd) {
        return Err(mistake(
            format!("{} must be a regular file", odd.display()),
            "replace or remove it",
        ));
    }
    if policy.new_authority || !authority.cert.exists() {
        let has_issued =
            authority.key.exists() || holders.iter().any(|(_, files)| files.cert.exists());
        if has_issued && !policy.new_authority {
            let cause = format!(
                "{} is missing, but its key or its certificates are there",
                authority.cert.display()
            );
            return Err(mistake(
                cause,
                "put it back, or start afresh with `weaver certs --new-authority`",
            ));
        }
        make_authority(dir)?;
        if let Some(pki) = topology.pki.as_ref().filter(|pki| pki.top.0 == dir.0) {
            claim(pki, topology)?;
        }
        done.push(format!("made the authority {}", authority.cert.display()));
    }

    for (holder, files) in holders {
        let (flaw, lifetime) = match Tls::load(files.clone(), holder) {
            Ok(tls) => (tls.flaw(), tls.lifetime()),
            Err(invalid) => (Some(invalid.cause), None),
        };
        let ends = lifetime.map_or(0, |lifetime| lifetime.ends.cast_signed());
        let left = Duration::seconds(ends - OffsetDateTime::now_utc().unix_timestamp());
        match flaw {
            None if left >= policy.lifetime / 3 => {}
            // The user's own authority issued it, and renews it.
            None if !authority.key.exists() => {
                if let Some(when) = lifetime.and_then(Lifetime::nearing_end) {
                    note!("warning: {} {when}", files.cert.display());
                }
            }
            Some(flaw) if !authority.key.exists() => {
                let name = certificate_name(holder);
                let key = authority.key.display();
                let remedy = format!(
                    "have your authority issue one for the DNS name {name}, for server and client use; or put its key in {key}"
                );
                return Err(mistake(flaw, remedy));
            }
            _ => {
                let verb = if files.cert.exists() { "renewed" } else { "made" };
                issue(&issuer(&authority)?, holder, &files, policy)?;
                done.push(format!("{verb} {}", files.cert.display()));
            }
        }
    }
    Ok(done)
}

fn read_key(path: &Path) -> Option<KeyPair> {
    KeyPair::try_from(&pem::private_key(&read_regular(path).ok()?, path).ok()?).ok()
}

fn params(
    common_name: &str,
    dns_names: Vec<String>,
    lifetime: Duration,
) -> Result<CertificateParams> {
    let mut params = CertificateParams::new(dns_names)?;
    let now = OffsetDateTime::now_utc();
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, common_name);
    // A host's clock may be behind this machine's.
    (params.not_before, params.not_after) = (now - Duration::DAY, now + lifetime);
    Ok(params)
}

/// The authorities that `--new-authority` has replaced, oldest first.
pub(crate) fn replaced_authorities(dir: &TlsDir) -> impl Iterator<Item = TlsFiles> {
    let files = dir.authority();
    (1..)
        .map(move |nth| kept_authority(&files, nth))
        .take_while(|kept| kept.key.exists() || kept.cert.exists())
}

/// Where the `nth` authority to be replaced is kept.
fn kept_authority(files: &TlsFiles, nth: usize) -> TlsFiles {
    let suffix = if nth == 1 { "old".to_owned() } else { format!("{nth}.old") };
    let kept = |path: &Path| path.with_added_extension(&suffix);
    TlsFiles { ca: kept(&files.ca), cert: kept(&files.cert), key: kept(&files.key) }
}

fn make_authority(dir: &TlsDir) -> Result<()> {
    let made = std::fs::DirBuilder::new().recursive(true).mode(0o700).create(&dir.0);
    made.with_context(|| format!("cannot make {}", dir.0.display()))?;
    if !dir.0.join(".gitignore").exists() {
        write_file(&dir.0.join(".gitignore"), "*.key\n*.old\n", Mode::Public)?;
    }
    let files = dir.authority();
    let key = KeyPair::generate()?;
    let kept = kept_authority(&files, replaced_authorities(dir).count() + 1);
    for (from, to) in [(&files.key, &kept.key), (&files.cert, &kept.cert)] {
        if from.exists() {
            std::fs::rename(from, to).with_context(|| format!("cannot move {}", from.display()))?;
        }
    }
    let mut params = params(
        &format!("Weaver authority {:08x}", unique_id() as u32),
        Vec::new(),
        AUTHORITY_LIFETIME,
    )?;
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    write_file(&files.key, key.serialize_pem(), Mode::Private)?;
    write_file(&files.cert, params.self_signed(&key)?.pem(), Mode::Public)
}

fn issuer(authority: &TlsFiles) -> Result<Issuer<'static, KeyPair>> {
    let certificates = pem::certificates(&read_regular(&authority.cert)?, &authority.cert)?;
    let with_certificate = |key: KeyPair| {
        let fits = |cert: X509Certificate<'_>| {
            cert.validity().is_valid()
                && *cert.public_key().subject_public_key.data == *key.public_key_raw()
        };
        let own = certificates
            .iter()
            .find(|der| parse_x509_certificate(der).is_ok_and(|(_, cert)| fits(cert)))?;
        Some((own, key))
    };
    let (certificate, key) =
        read_key(&authority.key).and_then(with_certificate).ok_or_else(|| {
            let cause = format!(
                "{} is not the PKCS #8 key of a valid authority in {}",
                authority.key.display(),
                authority.cert.display()
            );
            mistake(
                cause,
                "restore both files, or start afresh with `weaver certs --new-authority`",
            )
        })?;
    Ok(Issuer::from_ca_cert_der(certificate, key)?)
}

fn issue(
    issuer: &Issuer<'_, KeyPair>,
    holder: &str,
    files: &TlsFiles,
    policy: &Policy,
) -> Result<()> {
    // A renewal keeps the key, so that a running node never reads half of a pair.
    let key = read_key(&files.key)
        .filter(|_| !policy.new_authority)
        .map_or_else(KeyPair::generate, Ok)?;
    let certificate = certify(issuer, holder, &key, policy.lifetime)?;
    write_file(&files.key, key.serialize_pem(), Mode::Private)?;
    write_file(&files.cert, certificate, Mode::Public)
}

fn certify(
    issuer: &Issuer<'_, KeyPair>,
    holder: &str,
    key: &KeyPair,
    lifetime: Duration,
) -> Result<String> {
    let mut params = params(holder, vec![certificate_name(holder)], lifetime)?;
    params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
    params.extended_key_usages = vec![ServerAuth, ClientAuth];
    params.use_authority_key_identifier_extension = true;
    // rcgen's own serial number follows from the key, and so would repeat.
    params.serial_number = Some((unique_id() >> 1).max(1).into());
    Ok(params.signed_by(key, issuer)?.pem())
}

/// A certificate and a key in PEM, with which a task on a host calls as the operator. They are new and last
/// for two days if the authority's key is here, and are otherwise the operator's own.
pub(crate) fn lend(dir: &TlsDir) -> Option<[String; 2]> {
    let new = || {
        let key = KeyPair::generate().ok()?;
        let certificate =
            certify(&issuer(&dir.authority()).ok()?, OPERATOR, &key, 2 * Duration::DAY);
        Some([certificate.ok()?, key.serialize_pem()])
    };
    let text = |path: &Path| Some(weaver_topology::decode_lossy(&read_regular(path).ok()?));
    new().or_else(|| Some([text(&dir.operator().cert)?, text(&dir.operator().key)?]))
}
