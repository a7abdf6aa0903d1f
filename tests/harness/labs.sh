# shellcheck shell=bash
# What the lab of hosts and the Kubernetes lab share. Each defines `die`, RUN, and POLL in seconds.

# DPkg::Lock::Timeout does not cover the lock `apt-get update` takes, so retry too.
apt_get() {
    for _ in 1 2 3 4 5 6; do
        DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=300 "$@" && return
        sleep 10
    done
    die "apt-get $1 failed"
}

# Prints the holder's pid if it still runs; the start time guards against pid reuse.
holder_pid() {
    local pid start stat
    { read -r pid start <"$RUN/holder" && read -ra stat <"/proc/$pid/stat"; } 2>/dev/null || return 1
    [[ ${stat[21]} == "$start" && ${stat[2]} != Z ]] && echo "$pid"
}

holder_gone() { ! holder_pid; }

# wait_for SECONDS CMD..: poll until CMD succeeds.
wait_for() {
    local end=$((SECONDS + $1)); shift
    until "$@" >/dev/null 2>&1; do ((SECONDS < end)) || return 1; sleep "$POLL"; done
}
