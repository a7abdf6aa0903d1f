//! The user's topology with its components moved, and with all its comments.

use anyhow::{Context, Result};
use toml_edit::{Array, DocumentMut, Item, TableLike, Value};
use toml_parser::lexer::TokenKind;
use weaver_topology::{ComponentId, Deployment};

pub(super) fn rewrite(deployment: &Deployment, placement: &[Vec<ComponentId>]) -> Result<String> {
    let Deployment { topology, manifest, .. } = deployment;
    let mut document: DocumentMut = topology.text().parse()?;
    let mut loose = Vec::new();
    for ((node, before), after) in topology.nodes.iter().zip(&deployment.placement).zip(placement) {
        if before == after {
            continue;
        }
        let (name, earlier) = (node.name.as_str(), document.to_string());
        let nodes = document["nodes"].as_table_like_mut().context("`nodes` is not a table")?;
        let key =
            nodes.iter().map(|own| own.0).find(|key| key.trim() == name).unwrap_or(name).to_owned();
        if after.is_empty() {
            nodes.remove(&key);
        } else {
            let list = components(nodes, &key).context("a node has no components")?;
            list.retain(|own| {
                own.as_str()
                    .and_then(|own| manifest.find(own.trim()).ok())
                    .is_some_and(|id| after.contains(&id))
            });
            let is_tall = list.to_string().contains('\n');
            for &id in after.iter().filter(|id| !before.contains(id)) {
                list.push_formatted(
                    Value::from(manifest.label(id))
                        .decorated(if is_tall { "\n    " } else { " " }, ""),
                );
            }
            if !is_tall {
                list.fmt();
            }
        }
        let lost = missing_comments(&earlier, &document.to_string());
        loose.extend(
            (!lost.is_empty())
                .then(|| format!("\n# Written about node `{name}`:\n{}\n", lost.join("\n"))),
        );
    }
    Ok(document.to_string().trim_start_matches('\n').to_owned() + &loose.concat())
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
        all.iter().position(|own| *own == kept).map(|at| all.remove(at));
    }
    all
}
