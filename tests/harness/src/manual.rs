//! The manual's shell listings, for tests to run as they are written.

use std::path::PathBuf;

use crate::{Output, Process, Site, root};

/// Every file below a directory of the repository.
pub fn files(dir: &str) -> Vec<PathBuf> {
    let (mut found, mut rest) = (Vec::new(), vec![root().join(dir)]);
    while let Some(path) = rest.pop() {
        match path.read_dir() {
            Ok(entries) => rest.extend(entries.map(|entry| entry.unwrap().path())),
            Err(_) => found.push(path),
        }
    }
    found
}

/// Each listing in this language, with the line before it.
pub fn listings<'a>(page: &'a str, language: &str) -> Vec<(&'a str, &'a str)> {
    let fence = format!("\n```{language}\n");
    let listing = |(start, _): (usize, &str)| {
        let text = page[start + fence.len()..].split("```").next().unwrap();
        (page[..start].lines().last().unwrap(), text)
    };
    page.match_indices(&fence).map(listing).collect()
}

/// The first shell listing that holds `part`, on the page at this path from the root, or else below
/// `docs/guides`. The docs' tests fail for a listing that no test asks for with two literal strings.
#[track_caller]
pub fn shown(page: &str, part: &str) -> String {
    let paths = [root().join(page), root().join("docs/guides").join(page)];
    let text = paths.iter().find_map(|path| std::fs::read_to_string(path).ok()).expect(page);
    let found = listings(&text, "sh").into_iter().find(|own| own.1.contains(part));
    found.unwrap_or_else(|| panic!("{page} shows no {part:?}")).1.to_owned()
}

/// Stands in for `cargo build`, by linking to the binaries that the tests were built with.
const CARGO: &str = r#"cargo() {
    [[ $1 == build ]]
    local out=target/debug
    while shift; do case ${1:-} in
        --release) out=target/release ;;
        -p) mkdir -p $out; ln -s "$(realpath -e "$BUILT/${2%-exec}")" $out; shift ;;
        ?*) return 1 ;;
    esac; done
}
"#;

impl Site {
    /// With a copy of the repository's examples in `checkout`. Their ports are those of [`crate::shipped`].
    pub fn with_checkout() -> Self {
        let (site, examples) = (Self::empty(), root().join("examples"));
        for path in files("examples") {
            let name = path.strip_prefix(&examples).unwrap().to_str().unwrap();
            if [".toml", ".key", ".env"].iter().any(|end| name.ends_with(end)) {
                site.write(&format!("checkout/examples/{name}"), &crate::shipped(name));
            }
        }
        site
    }

    /// Starts a shell script that stops at its first error, with this build's `weaver`. Signals go to its
    /// last command.
    pub fn shell(&self, script: &str) -> Process {
        let built = crate::binary("weaver").with_file_name("");
        let mut bash = self.program("bash");
        bash.args(["-ec", &format!("{CARGO}PATH=$BUILT:$PATH\n{}", script.trim_end())]);
        Process::spawn(bash.env("BUILT", built))
    }

    /// Runs such a script to its end, which may take minutes.
    pub fn follow(&self, script: &str) -> Output {
        println!("{script}");
        self.shell(script).wait_up_to(6 * crate::PATIENCE)
    }
}
