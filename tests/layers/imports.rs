//! Finds what the top-level modules of a crate take from each other.
//!
//! It reads tokens, and so also sees the paths within macros, but not those in comments.

use std::collections::BTreeMap;
use std::fmt;
use std::path::{Path, PathBuf};

use proc_macro2::{Delimiter, Ident, TokenStream, TokenTree};
use quote::ToTokens;
use syn::{Item, UseTree};

/// One mention, in the module `from`, of a name that belongs to the module `to`. An item that is
/// written in the crate's root counts as a module of its own.
pub(crate) struct Import {
    pub(crate) from: String,
    pub(crate) to: String,
    name: String,
    file: PathBuf,
    line: usize,
}

impl fmt::Display for Import {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { from, to, name, file, line } = self;
        write!(f, "{}:{line}: `{from}` uses `{to}`, as `crate::{name}`", file.display())
    }
}

/// Some code of a top-level module.
struct Source {
    module: String,
    file: PathBuf,
    /// How many `super` lead from it to the root.
    depth: usize,
    tokens: TokenStream,
}

fn parse(file: &Path) -> syn::File {
    syn::parse_file(&std::fs::read_to_string(file).unwrap()).unwrap()
}

/// Adds the file of the module `name`, which is declared for `dir`, and those of its submodules.
fn add_module(top: &str, name: &str, dir: &Path, depth: usize, sources: &mut Vec<Source>) {
    let flat = dir.join(format!("{name}.rs"));
    let file = if flat.exists() { flat } else { dir.join(name).join("mod.rs") };
    let parsed = parse(&file);
    for item in &parsed.items {
        if let Item::Mod(child @ syn::ItemMod { content: None, .. }) = item {
            add_module(top, &child.ident.to_string(), &dir.join(name), depth + 1, sources);
        }
    }
    sources.push(Source { module: top.to_owned(), file, depth, tokens: parsed.to_token_stream() });
}

/// Records where each name of a `use` in the root comes from.
fn add_uses(tree: &UseTree, first: Option<&Ident>, owners: &mut BTreeMap<String, String>) {
    let (name, visible) = match tree {
        UseTree::Path(path) if path.ident == "crate" || path.ident == "self" => {
            return add_uses(&path.tree, None, owners);
        }
        UseTree::Path(path) => return add_uses(&path.tree, first.or(Some(&path.ident)), owners),
        UseTree::Group(all) => return all.items.iter().for_each(|t| add_uses(t, first, owners)),
        UseTree::Name(leaf) => (&leaf.ident, &leaf.ident),
        UseTree::Rename(leaf) => (&leaf.ident, &leaf.rename),
        UseTree::Glob(_) => {
            return drop(
                first.map(|first| owners.insert(format!("{first}::*"), first.to_string())),
            );
        }
    };
    owners.entry(visible.to_string()).or_insert_with(|| first.unwrap_or(name).to_string());
}

/// The code of a crate, and for each name in its root, the module that it belongs to.
fn read(root: &Path) -> (Vec<Source>, BTreeMap<String, String>) {
    let (mut sources, mut owners) = (Vec::new(), BTreeMap::new());
    for item in parse(root).items {
        let name = match &item {
            Item::Use(import) => {
                add_uses(&import.tree, None, &mut owners);
                continue;
            }
            Item::Mod(item) => item.ident.to_string(),
            Item::Fn(item) => item.sig.ident.to_string(),
            Item::Struct(item) => item.ident.to_string(),
            Item::Enum(item) => item.ident.to_string(),
            Item::Trait(item) => item.ident.to_string(),
            Item::Type(item) => item.ident.to_string(),
            Item::Const(item) => item.ident.to_string(),
            Item::Static(item) => item.ident.to_string(),
            Item::Impl(item) => item.self_ty.to_token_stream().to_string(),
            _ => continue,
        };
        owners.insert(name.clone(), name.clone());
        if matches!(item, Item::Mod(syn::ItemMod { content: None, .. })) {
            add_module(&name, &name, root.parent().unwrap(), 1, &mut sources);
        } else {
            let (file, tokens) = (root.to_owned(), item.to_token_stream());
            sources.push(Source { module: name, file, depth: 0, tokens });
        }
    }
    // What the root takes from other crates belongs to no module.
    owners.retain(|_, owner| sources.iter().any(|source| source.module == *owner));
    let glob = owners.keys().find(|name| name.ends_with('*'));
    assert_eq!(glob, None, "{} must name what it takes from its modules", root.display());
    (sources, owners)
}

fn is_word(token: &TokenTree, word: &str) -> bool {
    matches!(token, TokenTree::Ident(ident) if ident == word)
}

fn is_punct(token: &TokenTree, mark: char) -> bool {
    matches!(token, TokenTree::Punct(punct) if punct.as_char() == mark)
}

/// What follows `word::`, if `tokens` begin with that.
fn after<'a>(tokens: &'a [TokenTree], word: &str) -> Option<&'a [TokenTree]> {
    let ([first, a, b], rest) = tokens.split_first_chunk()?;
    (is_word(first, word) && is_punct(a, ':') && is_punct(b, ':')).then_some(rest)
}

/// Whether the token at `at` begins the name of an item, as opposed to a variable or a field.
fn begins_path(tokens: &[TokenTree], at: usize) -> bool {
    let TokenTree::Ident(word) = &tokens[at] else { return false };
    let word = word.to_string();
    let is_first = match &tokens[..at] {
        [.., a, b] if is_punct(a, ':') && is_punct(b, ':') => false,
        [.., dot] => !is_punct(dot, '.'),
        [] => true,
    };
    let is_called = matches!(tokens.get(at + 1), Some(TokenTree::Group(group)) if group.delimiter() == Delimiter::Parenthesis);
    is_first
        && (word.starts_with(char::is_uppercase)
            || is_called
            || after(&tokens[at..], &word).is_some())
}

/// Adds the first token of each path that is taken from the crate's root.
fn add_root_names(tokens: TokenStream, depth: usize, names: &mut Vec<TokenTree>) {
    let tokens: Vec<TokenTree> = tokens.into_iter().collect();
    for (at, token) in tokens.iter().enumerate() {
        if let TokenTree::Group(group) = token {
            let is_module = at >= 2 && is_word(&tokens[at - 2], "mod");
            add_root_names(group.stream(), depth + usize::from(is_module), names);
            continue;
        }
        let upwards = match depth {
            0 => begins_path(&tokens, at).then(|| &tokens[at..]),
            _ => (0..depth).try_fold(&tokens[at..], |rest, _| after(rest, "super")),
        };
        match after(&tokens[at..], "crate").or(upwards).and_then(<[_]>::first) {
            Some(TokenTree::Group(list)) => {
                let list: Vec<TokenTree> = list.stream().into_iter().collect();
                names.extend(list.split(|t| is_punct(t, ',')).filter_map(<[_]>::first).cloned());
            }
            first => names.extend(first.cloned()),
        }
    }
}

pub(crate) fn files(root: &Path) -> Vec<PathBuf> {
    read(root).0.into_iter().map(|source| source.file).collect()
}

pub(crate) fn of(root: &Path) -> Vec<Import> {
    let ((sources, owners), mut imports) = (read(root), Vec::new());
    for Source { module, file, depth, tokens } in sources {
        let mut names = Vec::new();
        add_root_names(tokens, depth, &mut names);
        for token in names {
            let is_meant = |name: &str| is_word(&token, name) || is_punct(&token, '*');
            let used = owners.iter().filter(|(name, owner)| is_meant(name) && **owner != module);
            imports.extend(used.map(|(name, owner)| Import {
                from: module.clone(),
                to: owner.clone(),
                name: name.clone(),
                file: file.clone(),
                line: token.span().start().line,
            }));
        }
    }
    imports
}
