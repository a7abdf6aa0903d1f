//! Certificates and keys, from the files that people put together. No error quotes a file.

use std::path::Path;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use weaver_topology::{Invalid, decode_lossy};
use x509_parser::parse_x509_certificate;
use x509_parser::x509::X509Version;

const BEGIN: &str = "-----BEGIN ";
const END: &str = "-----END ";
const DASHES: &str = "-----";

/// The object identifier of the curve P-521, in DER.
const P521: &[u8] = b"\x06\x05\x2b\x81\x04\x00\x23";

struct Block {
    label: String,
    line: usize,
    /// The block in the strict form that libraries read.
    text: String,
}

/// Finds blocks wherever they begin, since `cat` joins two on one line, and YAML indents them.
fn blocks(bytes: &[u8], path: &Path) -> Result<Vec<Block>, Invalid> {
    let text = decode_lossy(bytes);
    let shown = path.display();
    if !text.contains(BEGIN) && bytes.starts_with(&[0x30]) && str::from_utf8(bytes).is_err() {
        // A PFX file is a sequence that begins with the number 3.
        return Err(if bytes.windows(3).take(6).any(|start| start == [2, 1, 3]) {
            Invalid::new(
                format!("{shown} is in PFX (PKCS #12), not in PEM"),
                "convert it with `openssl pkcs12 -nodes -in FILE`",
            )
        } else {
            let remedy = "convert a certificate with `openssl x509 -inform der -in FILE`, and a key with `openssl pkey -inform der -in FILE`";
            Invalid::new(format!("{shown} is in DER, not in PEM"), remedy)
        });
    }
    let mut found = Vec::new();
    let mut line = 1;
    for (index, part) in text.split(BEGIN).enumerate() {
        let mut rest = part;
        if index > 0 {
            let (label, inner) = part.split_once(DASHES).ok_or_else(|| damaged(path, line))?;
            let body;
            (body, rest) = inner
                .split_once(&format!("{END}{label}{DASHES}"))
                .ok_or_else(|| damaged(path, line))?;
            let body: String = body.split_whitespace().collect();
            let text = format!("{BEGIN}{label}{DASHES}\n{body}\n{END}{label}{DASHES}\n");
            found.push(Block { label: label.to_owned(), line, text });
        }
        if let Some(at) = rest.find(END) {
            let before = &part[..part.len() - rest.len() + at];
            return Err(damaged(path, line + before.matches('\n').count()));
        }
        line += part.matches('\n').count();
    }
    Ok(found)
}

fn damaged(path: &Path, line: usize) -> Invalid {
    Invalid::new(
        format!("the PEM block at line {line} of {} is damaged or cut short", path.display()),
        "copy it again, with its BEGIN and END lines",
    )
}

/// The certificates in `bytes`, which were read from `path`. There is at least one.
pub fn certificates(bytes: &[u8], path: &Path) -> Result<Vec<CertificateDer<'static>>, Invalid> {
    let blocks = blocks(bytes, path)?;
    let shown = path.display();
    let mut found = Vec::new();
    for Block { label, line, text } in &blocks {
        let converter = match label.as_str() {
            "CERTIFICATE" => {
                let der = CertificateDer::from_pem_slice(text.as_bytes()).ok();
                let der = der.filter(|der| parse_x509_certificate(der).is_ok());
                found.push(der.ok_or_else(|| damaged(path, *line))?);
                continue;
            }
            "PKCS7" | "CMS" => "pkcs7 -print_certs",
            "TRUSTED CERTIFICATE" | "X509 CERTIFICATE" => "x509",
            _ => continue,
        };
        let cause = format!("line {line} of {shown} begins a {label}, not a plain certificate");
        return Err(Invalid::new(cause, format!("convert it with `openssl {converter} -in FILE`")));
    }
    if found.is_empty() {
        return Err(lacks("certificate", &blocks, path));
    }
    Ok(found)
}

/// The private key in `bytes`, which were read from `path`.
pub fn private_key(bytes: &[u8], path: &Path) -> Result<PrivateKeyDer<'static>, Invalid> {
    let blocks = blocks(bytes, path)?;
    let shown = path.display();
    let mut keys = blocks.iter().filter(|block| block.label.ends_with("PRIVATE KEY"));
    let key = keys.next().ok_or_else(|| lacks("private key", &blocks, path))?;
    if let Some(Block { line, .. }) = keys.find(|other| other.text != key.text) {
        Err(Invalid::new(
            format!("{shown} has a second key, at line {line}"),
            "keep only the certificate's own",
        ))
    } else if key.label.starts_with("ENCRYPTED") || key.text.contains("Proc-Type:") {
        Err(Invalid::new(
            format!("the key in {shown} has a passphrase"),
            "take it off with `openssl pkey -in FILE`",
        ))
    } else if key.label.starts_with("OPENSSH") {
        Err(Invalid::new(
            format!("{shown} is a key for ssh"),
            "name the key that the certificate was made for",
        ))
    } else {
        PrivateKeyDer::from_pem_slice(key.text.as_bytes()).map_err(|_| damaged(path, key.line))
    }
}

fn lacks(wanted: &str, blocks: &[Block], path: &Path) -> Invalid {
    let (instead, remedy) = match blocks.first().map(|block| block.label.as_str()) {
        Some(label) if label.ends_with("REQUEST") => (
            ", but a request for a certificate",
            "name the file that your authority sent back, and the key that made the request",
        ),
        Some(label) if label.ends_with("PRIVATE KEY") => {
            (", but a key", "see that the two files are not swapped")
        }
        Some("CERTIFICATE") => (", but a certificate", "see that the two files are not swapped"),
        _ => ("", "name a file with a line that begins `-----BEGIN`"),
    };
    Invalid::new(format!("{} holds no {wanted} in PEM{instead}", path.display()), remedy)
}

/// A key, with its certificate first and then each issuer, in whichever order the file has them.
pub fn identity(
    (cert, cert_path): (&[u8], &Path),
    (key, key_path): (&[u8], &Path),
) -> Result<(Vec<CertificateDer<'static>>, PrivateKeyDer<'static>), Invalid> {
    let all = certificates(cert, cert_path)?;
    let key = private_key(key, key_path)?;
    let cert_path = cert_path.display();
    let key_path = key_path.display();
    let signer = super::crypto::provider().key_provider.load_private_key(key.clone_key()).map_err(|_| {
        let is_p521 = key.secret_der().windows(P521.len()).any(|bytes| bytes == P521);
        let kind = if is_p521 { "on the curve P-521," } else { "of a kind or size" };
        Invalid::new(
            format!("{key_path} is a key {kind} which Weaver cannot use"),
            "get a certificate for a key of P-256, P-384, Ed25519, or RSA with 2048 to 4096 bits",
        )
    })?;
    let mut rest: Vec<_> =
        all.iter().filter_map(|der| Some((der, parse_x509_certificate(der).ok()?.1))).collect();
    let public = signer.public_key();
    let own = rest.iter().position(|(_, cert)| public.as_deref() == Some(cert.public_key().raw));
    let own = own.ok_or_else(|| {
        Invalid::new(
            format!("{key_path} is not the key of {cert_path}"),
            "name the key that the certificate was made for",
        )
    })?;
    if rest[own].1.version() != X509Version::V3 {
        return Err(Invalid::new(
            format!(
                "{cert_path} is a certificate of version 1, which cannot hold the names that clients look for"
            ),
            "make it again with a `subjectAltName`; `openssl x509 -req` takes one from `-extfile`",
        ));
    }
    let mut chain = Vec::new();
    let mut next = Some(own);
    while let Some(index) = next {
        let (der, last) = rest.remove(index);
        chain.push(der.clone());
        next = rest.iter().position(|(_, cert)| cert.subject() == last.issuer());
    }
    chain.extend(rest.into_iter().map(|(der, _)| der.clone()));
    Ok((chain, key))
}
