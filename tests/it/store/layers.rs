//! The store's imports point one way.

use std::collections::BTreeMap;
use std::path::Path;

/// By each file's or folder's name in `folder`, the siblings that it imports.
fn imports(folder: &str) -> BTreeMap<String, Vec<String>> {
    let entries = std::fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join(folder)).unwrap();
    let paths: Vec<_> =
        entries.map(|entry| entry.unwrap().path()).filter(|path| !path.ends_with("mod.rs")).collect();
    let name = |path: &Path| path.file_stem().unwrap().to_str().unwrap().to_owned();
    let names: Vec<String> = paths.iter().map(|path| name(path)).collect();
    let of = |path: &Path| {
        let text = std::fs::read_to_string(path).unwrap_or_default();
        let uses = text.split("\nuse super::").skip(1).map(|rest| rest.split(';').next().unwrap().to_owned());
        let first_names = uses.flat_map(|tree| match tree.strip_prefix('{') {
            Some(list) => list.split([',', '}']).map(|item| item.trim().to_owned()).collect(),
            None => vec![tree.split("::").next().unwrap().to_owned()],
        });
        first_names.filter(|imported| names.contains(imported)).collect()
    };
    paths.iter().map(|path| (name(path), of(path))).collect()
}

#[test]
fn no_files_import_each_other_in_a_circle() {
    for folder in ["src/model", "src/store", "src/store/db", "src/store/db/postgres"] {
        let mut left = imports(folder);
        assert!(left.values().any(|imported| !imported.is_empty()), "{folder}");
        while let Some(leaf) = left
            .iter()
            .find(|(_, imported)| !imported.iter().any(|name| left.contains_key(name)))
            .map(|(name, _)| name.clone())
        {
            left.remove(&leaf);
        }
        assert!(left.is_empty(), "{folder}: {left:?}");
    }
}

#[test]
fn a_table_imports_only_db_and_the_model_and_db_names_no_table() {
    let read = |folder: &str| {
        let entries = std::fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join(folder)).unwrap();
        entries.filter_map(|entry| std::fs::read_to_string(entry.unwrap().path()).ok()).collect::<String>()
    };
    let tables = read("src/store/tables");
    assert!(!tables.contains("super::"));
    assert_eq!(tables.matches("crate::store::").count(), tables.matches("crate::store::db::").count());
    assert!(!(read("src/store/db") + &read("src/store/db/postgres")).contains("broker_"));
    assert!(!read("src/model").contains("crate::store"));
}
