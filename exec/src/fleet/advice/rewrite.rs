//! The user's topology with its components moved, and with all its comments.

use anyhow::{Context, Result};
use toml_edit::{Array, DocumentMut, Item, RawString, TableLike, Value};
use toml_parser::lexer::TokenKind;
use weaver_topology::{ComponentId, Deployment};

pub(crate) fn rewrite(deployment: &Deployment, placement: &[Vec<ComponentId>]) -> Result<String> {
    let Deployment { topology, manifest, .. } = deployment;
    let mut document: DocumentMut = topology.text().parse()?;
    let mut loose = Vec::new();
    for ((node, before), after) in topology.nodes.iter().zip(&deployment.placement).zip(placement) {
        if before == after {
            continue;
        }
        let name = node.name.as_str();
        let earlier = document.to_string();
        let nodes = document["nodes"].as_table_like_mut().context("`nodes` is not a table")?;
        let key = nodes
            .iter()
            .map(|entry| entry.0)
            .find(|key| key.trim() == name)
            .unwrap_or(name)
            .to_owned();
        if after.is_empty() {
            nodes.remove(&key);
        } else {
            let list = components(nodes, &key).context("a node has no components")?;
            let stays = |name: &str| manifest.find(name.trim()).is_ok_and(|id| after.contains(&id));
            let new = after.iter().filter(|id| !before.contains(id)).map(|&id| manifest.label(id));
            refill(list, stays, new);
        }
        let lost = missing_comments(&earlier, &document.to_string());
        loose.extend(
            (!lost.is_empty())
                .then(|| format!("\n# Written about node `{name}`:\n{}\n", lost.join("\n"))),
        );
    }
    let text = document.to_string().trim_start_matches('\n').to_owned() + &loose.concat();
    // Only the file itself still says how its lines end.
    let has_returns = std::fs::read(topology.path()).is_ok_and(|file| file.contains(&b'\r'));
    let line_end = if has_returns { "\r\n" } else { "\n" };
    Ok(text.lines().flat_map(|line| [line, line_end]).collect())
}

/// Keeps the names that stay, each with the comments above it and beside it, and adds `new`.
fn refill<'a>(list: &mut Array, stays: impl Fn(&str) -> bool, new: impl Iterator<Item = &'a str>) {
    let text =
        |raw: Option<&RawString>| raw.and_then(RawString::as_str).unwrap_or_default().to_owned();
    // What lies before each name, and after the last: the end of one line, and all from there on.
    let mut gaps = vec![String::new(); list.len() + 1];
    for (index, name) in list.iter().enumerate() {
        gaps[index] += &text(name.decor().prefix());
        gaps[index + 1] = text(name.decor().suffix());
    }
    gaps[list.len()] += &text(Some(list.trailing()));
    let gaps = Vec::from_iter(gaps.iter().map(|gap| gap.split_at(gap.find('\n').unwrap_or(0))));
    let indent =
        gaps[..list.len()].iter().find_map(|gap| Some(format!("\n{}", gap.1.rsplit_once('\n')?.1)));

    let old =
        list.iter().zip(gaps.windows(2)).filter(|(name, _)| name.as_str().is_some_and(&stays));
    let old = old.map(|(name, around)| (name.clone(), around[0].1, around[1].0));
    let new = new.map(|name| (Value::from(name), indent.as_deref().unwrap_or(" "), ""));
    let mut filled = Array::new();
    let mut beside = gaps[0].0;
    // A comment runs to the end of its line.
    let join = |beside: &str, above: &str| {
        format!(
            "{beside}{}{above}",
            if beside.is_empty() || above.starts_with('\n') { "" } else { "\n" }
        )
    };
    for (name, above, own) in old.chain(new) {
        filled.push_formatted(name.decorated(join(std::mem::replace(&mut beside, own), above), ""));
    }
    filled.set_trailing(join(beside, gaps[list.len()].1));
    filled.set_trailing_comma(list.trailing_comma());
    if !filled.to_string().contains('\n') {
        filled.fmt();
    }
    *filled.decor_mut() = list.decor().clone();
    *list = filled;
}

/// A lone name becomes a list of one.
fn components<'a>(nodes: &'a mut dyn TableLike, node: &str) -> Option<&'a mut Array> {
    let item = nodes.get_mut(node)?.as_table_like_mut()?.get_mut("components")?;
    if let Some(name) = item.as_str() {
        *item = Item::from(Array::from_iter([name]));
    }
    item.as_array_mut()
}

fn missing_comments(before: &str, after: &str) -> Vec<String> {
    let comments = |text: &str| {
        let tokens =
            toml_parser::Source::new(text).lex().filter(|token| token.kind() == TokenKind::Comment);
        Vec::from_iter(
            tokens.map(|token| text[token.span().start()..token.span().end()].to_owned()),
        )
    };
    let mut all = comments(before);
    for kept in comments(after) {
        all.iter().position(|name| *name == kept).map(|at| all.remove(at));
    }
    all
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_comment_stays_with_its_name() {
        for (before, after) in [
            ("['A', 'B']", "['A', \"C\"]"),
            (
                "[ # all\n  'B', # b\n  # above a\n  'A', # a\n]",
                "[ # all\n  # above a\n  'A', # a\n  \"C\",\n]",
            ),
            ("['B', 'A' # a\n]", "[ 'A', # a\n \"C\"\n]"),
        ] {
            let mut list: toml_edit::Value = before.parse().unwrap();
            super::refill(list.as_array_mut().unwrap(), |name| name == "A", ["C"].into_iter());
            assert_eq!(list.to_string(), after);
        }
    }
}
