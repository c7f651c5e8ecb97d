//! The one list of rules for closing and for callbacks, which every language is held to.

use crate::support::c::{root, run_c};

#[test]
fn the_cases_hold_in_c() {
    assert_eq!(run_c("tests/c/lifetimes.c", &[]).ok(), "lifetimes: all passed\n");
}

#[test]
fn every_language_runs_every_case() {
    let read = |name: &str| std::fs::read_to_string(root().join(name)).unwrap().to_lowercase();
    let list = read("tests/lifetimes.txt");
    let cases: Vec<_> = list.lines().filter(|line| !line.starts_with('#')).collect();
    assert!(cases.len() > 10);
    for (file, before, after) in [
        ("tests/c/lifetimes.c", "    ", "();"),
        ("tests/cpp/lifetimes.hpp", "    ", "();"),
        ("tests/dotnet/Lifetimes.cs", "public static void ", "()"),
        ("tests/rigs/python/test_lifetimes.py", "def test_", "("),
    ] {
        let source = read(file);
        for case in cases.iter().filter(|case| !file.ends_with(".py") || !case.contains(' ')) {
            let name = case.split(' ').next().unwrap();
            assert!(source.contains(&format!("{before}{name}{after}")), "{file} lacks {name}");
        }
    }
}
