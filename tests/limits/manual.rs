//! The pages that name tests name real ones.

use std::path::Path;

use super::*;

/// A file's text, or that of all files under a folder.
fn text_in(path: &Path) -> String {
    match fs::read_dir(path) {
        Ok(entries) => entries.map(|entry| text_in(&entry.unwrap().path())).collect(),
        Err(_) => fs::read_to_string(path).unwrap_or_default(),
    }
}

fn text_of(path: &str) -> String {
    text_in(&Path::new(env!("CARGO_MANIFEST_DIR")).join(path))
}

/// The rows of a page's tables, each with the tests in its last cell.
fn rows(page: &str) -> impl Iterator<Item = (&str, Vec<&str>)> {
    let rows = page.lines().filter(|line| line.starts_with("| "));
    rows.map(|row| (row, row.rsplit('|').nth(1).unwrap().split('`').skip(1).step_by(2).collect()))
}

#[test]
fn the_tests_that_the_manual_names_exist() {
    let code = ["src", "dpdk/src", "tests"].map(text_of).concat();
    let pages = text_of("docs/limits.md") + &text_of("docs/conformance.md");
    for name in rows(&pages).flat_map(|(_, names)| names) {
        assert!(code.contains(&format!("fn {name}()")), "there is no test {name}");
    }
}

#[test]
fn each_clause_has_a_test_or_is_left_out() {
    let page = text_of("docs/conformance.md");
    let clauses: Vec<_> = rows(&page).filter(|(row, _)| !row.starts_with("| Clause")).collect();
    assert!(!clauses.is_empty());
    for (row, names) in clauses {
        assert_eq!(names.is_empty(), row.contains("| Left out |"), "{row}");
    }
}
