//! `weaver new`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use crate::base::file::{Mode, write_file};

/// Make a working app, with both files and a test
#[derive(clap::Args)]
#[command(after_help = "Example:\n  weaver new greeter")]
pub(crate) struct Args {
    /// The app's directory; its last part is the app's name
    #[arg(value_name = "NAME", value_parser = app_dir)]
    dir: PathBuf,
    /// Take weavelet from this git repository
    #[arg(long, value_name = "URL", conflicts_with = "path")]
    git: Option<String>,
    /// Take weavelet from this directory [default: the sources that this `weaver` was built from]
    #[arg(long, value_name = "DIR")]
    path: Option<PathBuf>,
}

const FILES: [(&str, &str); 6] = [
    ("Cargo.toml", include_str!("Cargo.toml.in")),
    ("src/main.rs", include_str!("main.rs.in")),
    ("weaver.toml", include_str!("weaver.toml.in")),
    ("topology.toml", include_str!("topology.toml.in")),
    (".cargo/config.toml", include_str!("config.toml.in")),
    (".gitignore", "/target\n/pki\n"),
];

fn app_dir(text: &str) -> Result<PathBuf, &'static str> {
    let dir = PathBuf::from(text);
    let name = dir.file_name().and_then(|name| name.to_str()).unwrap_or_default();
    let is_legal = name.starts_with(|c: char| c.is_ascii_alphabetic())
        && name.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c));
    let taken = [
        "axum",
        "build",
        "core",
        "crate",
        "deps",
        "examples",
        "incremental",
        "self",
        "serde",
        "std",
        "super",
        "test",
        "tokio",
        "tracing",
        "weavelet",
    ];
    match is_legal && name.len() <= 64 {
        true if taken.contains(&name) => Err("cargo or a dependency has that name; choose another"),
        true => Ok(dir),
        false => {
            Err("a name starts with an ASCII letter, and has up to 64 letters, digits, `-` and `_`")
        }
    }
}

/// The directory of the crate `weavelet`, if that is `dir` or lies in it.
fn library_in(dir: &Path) -> Option<PathBuf> {
    [dir.join("weavelet"), dir.to_owned()].into_iter().find(|dir| {
        std::fs::read_to_string(dir.join("Cargo.toml"))
            .is_ok_and(|text| text.contains("name = \"weavelet\""))
    })
}

pub(crate) fn run(Args { dir, git, path }: Args) -> Result<()> {
    let is_free = dir.read_dir().map_or(!dir.exists(), |mut entries| entries.next().is_none());
    ensure!(is_free, "{} exists already; choose another name", dir.display());
    let at = |dir: PathBuf| {
        format!("{{ path = {} }}", toml::Value::from(dir.to_string_lossy().as_ref()))
    };
    let weavelet = match (git, path) {
        (Some(url), _) => format!("{{ git = {} }}", toml::Value::from(url)),
        (_, Some(path)) => at(library_in(&std::path::absolute(&path)?).with_context(|| {
            format!("the crate weavelet is not in {}; name a checkout of Weaver", path.display())
        })?),
        _ => match Path::new(env!("CARGO_MANIFEST_DIR")).parent().and_then(library_in) {
            Some(dir) => {
                note!(
                    "note: it takes weavelet from {}; --git or --path names another place",
                    dir.display()
                );
                at(dir)
            }
            None => {
                note!(
                    "note: it takes weavelet from your registry; if it is not there, use --git or --path"
                );
                format!("\"{}\"", env!("CARGO_PKG_VERSION"))
            }
        },
    };
    let name = dir.file_name().unwrap_or_default().to_string_lossy();
    for (file, text) in FILES {
        write_file(
            &dir.join(file),
            text.replace("@NAME@", &name).replace("@WEAVELET@", &weavelet),
            Mode::Public,
        )?;
    }
    say!(
        "made {}. In it, try:\n  cargo test\n  cargo run\n  cargo build && weaver up",
        dir.display()
    );
    Ok(())
}
