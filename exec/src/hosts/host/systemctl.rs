//! Runs `systemctl`, and reads its answers.

use std::process::Command;

use anyhow::{Context, Result, bail, ensure};

/// What `timeout` exits with when the time is up.
const TIMED_OUT: i32 = 124;

/// What `systemctl show` says of a service.
#[derive(Debug)]
pub(super) struct Properties {
    pub(super) active_state: String,
    pub(super) sub_state: String,
    pub(super) restarts: u32,
    pub(super) main_pid: String,
    /// Empty unless systemd has been asked to start or stop it, and has not finished.
    job: String,
    /// As `si_code` and `si_status` of `waitid`, or zeros while the main process has not ended.
    ending: [u8; 2],
}

impl Properties {
    /// How its main process has ended, as a shell would tell it.
    pub(super) fn exit_code(&self) -> Option<u8> {
        match self.ending {
            [0, _] => None,
            [1, code] => Some(code),
            [_, signal] => Some(signal.saturating_add(128)),
        }
    }

    pub(super) fn is_changing(&self) -> bool {
        !["", "0"].contains(&self.job.as_str()) || self.active_state.ends_with("activating")
    }
}

pub(super) struct Systemctl<'a> {
    program: &'a [&'a str],
    seconds: &'a str,
}

impl Systemctl<'_> {
    /// It may have to wait for a unit to stop, which by default takes 90 s at most.
    pub(super) const REAL: Self = Self { program: &["systemctl"], seconds: "300" };

    pub(super) fn run(&self, args: &[&str]) -> Result<String> {
        let output =
            Command::new("timeout").arg(self.seconds).args(self.program).args(args).output();
        let output = output.context("cannot run `timeout`, which comes with coreutils")?;
        let command = format!("`systemctl {}`", args.join(" "));
        match output.status.code() {
            Some(0) => Ok(String::from_utf8_lossy(&output.stdout).into_owned()),
            Some(TIMED_OUT) => bail!("{command} has not ended in {}s", self.seconds),
            Some(126 | 127) => bail!("cannot run systemctl; does this host run systemd?"),
            _ => bail!("{command} failed: {}", String::from_utf8_lossy(&output.stderr).trim()),
        }
    }

    fn on(&self, args: &[&str], units: &[String]) -> Result<String> {
        if units.is_empty() {
            return Ok(String::new());
        }
        self.run(&Vec::from_iter(args.iter().copied().chain(units.iter().map(String::as_str))))
    }

    fn version(&self) -> Result<u32> {
        let text = self.run(&["--version"])?;
        let number = text.split(|c: char| !c.is_ascii_digit()).find(|digits| !digits.is_empty());
        number.and_then(|number| number.parse().ok()).context("cannot tell the version of systemd")
    }

    fn properties(&self, units: &[String]) -> Result<Vec<Properties>> {
        let shown = self.on(
            &[
                "show",
                "--property=ActiveState,SubState,NRestarts,MainPID,Job,ExecMainCode,ExecMainStatus",
            ],
            units,
        )?;
        let of_unit = |lines: &str| {
            let value = |key: &str| {
                lines.lines().find_map(|line| line.strip_prefix(key)?.strip_prefix('='))
            };
            Some(Properties {
                active_state: value("ActiveState")?.to_owned(),
                sub_state: value("SubState").unwrap_or_default().to_owned(),
                restarts: value("NRestarts").and_then(|count| count.parse().ok()).unwrap_or(0),
                main_pid: value("MainPID").unwrap_or_default().to_owned(),
                job: value("Job").unwrap_or_default().to_owned(),
                ending: ["ExecMainCode", "ExecMainStatus"]
                    .map(|key| value(key).and_then(|number| number.parse().ok()).unwrap_or(0)),
            })
        };
        let all = Vec::from_iter(shown.split_terminator("\n\n").filter_map(of_unit));
        ensure!(
            all.len() == units.len(),
            "cannot read what systemctl shows of {}",
            units.join(", ")
        );
        Ok(all)
    }
}

/// With no units it does nothing, where `systemctl` would fail or take all.
pub(super) fn systemctl(args: &[&str], units: &[String]) -> Result<String> {
    Systemctl::REAL.on(args, units)
}

pub(super) fn version() -> Result<u32> {
    Systemctl::REAL.version()
}

pub(super) fn properties(units: &[String]) -> Result<Vec<Properties>> {
    Systemctl::REAL.properties(units)
}

/// Also sets the units' counts of restarts to 0.
pub(super) fn forget_failures(units: &[String]) {
    // It fails for a unit that systemd has not loaded, which has none.
    let _ = systemctl(&["reset-failed"], units);
}

#[cfg(test)]
mod tests {
    use super::*;

    fn show(script: &str, seconds: &str) -> Result<Vec<Properties>> {
        Systemctl { program: &["sh", "-c", script, "sh"], seconds }
            .properties(&["a".to_owned(), "b".to_owned()])
    }

    #[test]
    fn a_refusal_a_time_out_and_an_answer_that_is_empty_or_short_are_errors() {
        for (script, seconds, cause) in [
            ("echo Access denied >&2; exit 1", "60", "failed: Access denied"),
            (
                "echo Transaction is destructive >&2; exit 4",
                "60",
                "failed: Transaction is destructive",
            ),
            ("exec sleep 600", "0.1", "has not ended in 0.1s"),
            ("exit 127", "60", "does this host run systemd?"),
            ("", "60", "cannot read what systemctl shows of a, b"),
            ("echo ActiveState=active", "60", "cannot read"),
            ("printf 'Job=\\n\\nJob=\\n'", "60", "cannot read"),
        ] {
            let error = show(script, seconds).unwrap_err().to_string();
            assert!(error.contains(cause), "{error}");
        }
    }

    #[test]
    fn each_unit_has_its_own_properties_and_no_unit_means_no_command() {
        let shown = show(
            "printf 'NRestarts=2\\nActiveState=active\\n\\nActiveState=inactive\\nJob=7\\n'",
            "60",
        );
        let shown =
            Vec::from_iter(shown.unwrap().iter().map(|unit| (unit.restarts, unit.is_changing())));
        assert_eq!(shown, [(2, false), (0, true)]);
        assert_eq!(
            Systemctl { program: &["false"], seconds: "60" }.on(&["stop"], &[]).unwrap(),
            ""
        );
    }
}
