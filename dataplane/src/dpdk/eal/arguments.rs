//! The EAL's command line: Enoline's defaults, less those that the user's arguments displace.

use super::{Error, failure};

/// Room for one port's buffers with a wide margin. Only pages in use take memory.
pub(super) const MEMORY_MIB: usize = 256;

const CORE_OPTIONS: &[&str] = &["-l", "-c", "--lcores"];
const PCI_OPTIONS: &[&str] = &["-a", "-b", "--allow", "--block"];
const HUGEPAGE_OPTIONS: &[&str] = &[
    "--huge-dir",
    "--huge-unlink",
    "--in-memory",
    "--numa-limit",
    "--numa-mem",
    "--single-file-segments",
    "--socket-limit",
    "--socket-mem",
];
/// These make no sense without DPDK's files, or contradict `--in-memory`.
const FILE_OPTIONS: &[&str] = &[
    "--file-prefix",
    "--huge-unlink",
    "--legacy-mem",
    "--proc-type",
];

/// Splits the user's arguments as a shell would, without expanding anything.
pub(super) fn split(arguments: &str) -> Result<Vec<String>, Error> {
    let words = shlex::split(arguments)
        .ok_or_else(|| failure("a quote in the --eal arguments is left open; close it"))?;
    if has_any(&words, &["-h", "--help"]) {
        return Err(failure(
            "--eal does not take --help; `dpdk-testpmd --help` lists the EAL's options",
        ));
    }
    Ok(words)
}

/// The whole command line, for a process that may run on `cpus`.
pub(super) fn with_defaults(
    extra: Vec<String>,
    cpus: impl Iterator<Item = usize>,
    verbose: bool,
) -> Vec<String> {
    let cpus: Vec<_> = cpus.map(|cpu| cpu.to_string()).collect();
    // Engines are ordinary threads, so DPDK needs no workers: one lcore, free to run anywhere.
    let lcores = format!("--lcores=0@({})", cpus.join(","));
    let given = |options| has_any(&extra, options);
    let hugepages = given(HUGEPAGE_OPTIONS) && !given(&["--no-huge"]);
    let files = given(FILE_OPTIONS);
    let memory = format!("-m{MEMORY_MIB}");
    let defaults = [
        (true, "enoline"),
        (!given(CORE_OPTIONS), &lcores),
        (!given(PCI_OPTIONS), "--no-pci"),
        (!given(&["--telemetry"]), "--no-telemetry"),
        (!verbose, "--log-level=warning"),
        (!hugepages, "--no-huge"),
        (!hugepages && !given(&["-m"]), &memory),
        (!hugepages && !files, "--no-shconf"),
        (hugepages && !files, "--in-memory"),
        // DPDK makes a directory named after the prefix; this one exists already.
        (!files, "--file-prefix=."),
    ];
    let wanted = defaults.iter().filter(|(wanted, _)| *wanted);
    let repeated = |default: &str| extra.iter().any(|word| word == default);
    let mut line: Vec<_> = wanted
        .filter(|(_, default)| !default.starts_with('-') || !repeated(default))
        .map(|(_, default)| default.to_string())
        .collect();
    line.extend(extra);
    line
}

/// Whether the user's arguments say what memory to use.
pub(super) fn choose_memory(words: &[String]) -> bool {
    has_any(words, HUGEPAGE_OPTIONS) || has_any(words, &["--no-huge"])
}

pub(super) fn has_any(words: &[String], options: &[&str]) -> bool {
    let matches = |word: &str, option: &str| match word.strip_prefix(option) {
        Some(value) if option.starts_with("--") => value.is_empty() || value.starts_with('='),
        Some(_) => true,
        None => false,
    };
    let mut words = words.iter();
    words.any(|word| options.iter().any(|option| matches(word, option)))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn line(extra: &str) -> String {
        with_defaults(split(extra).unwrap(), [2, 5].into_iter(), true).join(" ")
    }

    #[test]
    fn defaults_need_no_hugepages_files_or_pinning() {
        assert_eq!(
            line(""),
            "enoline --lcores=0@(2,5) --no-pci --no-telemetry --no-huge -m256 --no-shconf \
             --file-prefix=."
        );
    }

    #[test]
    fn the_users_arguments_displace_conflicting_defaults() {
        for (extra, displaced) in [
            ("-l 3", "--lcores"),
            ("-c0x8", "--lcores"),
            ("-m 1024", "-m256"),
            ("-a 0000:01:00.0", "--no-pci"),
            ("--socket-mem=512", "--no-huge"),
            ("--huge-dir /mnt/huge", "-m256"),
            ("--file-prefix x", "--no-shconf"),
            ("--telemetry", "--no-telemetry"),
        ] {
            let line = line(extra);
            assert!(line.ends_with(extra) && !line.contains(displaced), "{line}");
        }
    }

    #[test]
    fn quotes_keep_words_together_and_must_close() {
        assert_eq!(split("-d '/a b'").unwrap(), ["-d", "/a b"]);
        assert!(split("-d '/a b").is_err());
    }
}
