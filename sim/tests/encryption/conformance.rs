//! Keeps `docs/conformance.md` in step with the tests that it names.

use std::collections::HashSet;
use std::fs;
use std::path::Path;

const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");

#[test]
fn every_requirement_names_tests_that_exist_or_says_why_it_has_none() {
    let mut tests = HashSet::new();
    collect(Path::new(ROOT), &mut tests);
    let page = fs::read_to_string(format!("{ROOT}/docs/conformance.md")).unwrap();
    let rows = page.lines().filter(|line| line.starts_with("| §"));
    assert!(rows.clone().count() > 80, "the tables' layout has changed");
    for row in rows {
        let evidence = row.trim_end_matches('|').rsplit('|').next().unwrap();
        let names: Vec<_> = evidence.split('`').skip(1).step_by(2).collect();
        let excused = evidence.starts_with(" No test: ");
        assert!(excused || !names.is_empty(), "no test in: {row}");
        for name in names {
            let found = tests.contains(name);
            assert!(found, "docs/conformance.md names {name}, which is no test");
        }
    }
}

#[test]
fn only_functions_that_run_count_as_tests() {
    let source =
        "fn helper() {}\n#[test]\n#[should_panic]\nfn runs() {}\n#[test]\n#[ignore]\nfn idle() {}";
    assert_eq!(test_names(source), ["runs"]);
}

fn collect(directory: &Path, tests: &mut HashSet<String>) {
    for entry in fs::read_dir(directory).unwrap().map(Result::unwrap) {
        let (path, name) = (entry.path(), entry.file_name());
        let name = name.to_string_lossy();
        if entry.file_type().unwrap().is_dir() {
            if name != "target" && !name.starts_with('.') {
                collect(&path, tests);
            }
        } else if name.ends_with(".rs") {
            tests.extend(test_names(&fs::read_to_string(path).unwrap()));
        }
    }
}

fn test_names(source: &str) -> Vec<String> {
    let (mut names, mut marked, mut ignored) = (Vec::new(), false, false);
    for line in source.lines().map(str::trim) {
        marked |= line == "#[test]";
        ignored |= line.starts_with("#[ignore");
        if let Some((name, _)) = line.strip_prefix("fn ").and_then(|f| f.split_once('(')) {
            names.extend((marked && !ignored).then(|| name.to_owned()));
            (marked, ignored) = (false, false);
        }
    }
    names
}
