//! Order in a graph whose vertices are `0..n` and whose edges lead to dependencies.

/// For each vertex, the length of the longest path from it: 0 if it depends on nothing.
///
/// An edge that would close a cycle is left out, and the cycle is returned beside the levels.
pub fn levels(edges: &[Vec<usize>]) -> (Vec<usize>, Vec<Vec<usize>>) {
    #[derive(Clone, Copy, PartialEq)]
    enum Mark {
        New,
        Open,
        Done,
    }
    let mut marks = vec![Mark::New; edges.len()];
    let mut levels = vec![0; edges.len()];
    let mut cycles = Vec::new();
    for root in 0..edges.len() {
        // Each entry is a vertex and the index of its next edge.
        let mut path = if marks[root] == Mark::New { vec![(root, 0)] } else { Vec::new() };
        while let Some(&(vertex, next)) = path.last() {
            marks[vertex] = Mark::Open;
            let top = path.len() - 1;
            match edges[vertex].get(next).map(|&to| (to, marks[to])) {
                None => {
                    marks[vertex] = Mark::Done;
                    path.pop();
                }
                Some((to, Mark::New)) => path.push((to, 0)),
                Some((to, Mark::Open)) => {
                    cycles.push(path.iter().map(|step| step.0).skip_while(|&v| v != to).collect());
                    path[top].1 += 1;
                }
                Some((to, Mark::Done)) => {
                    levels[vertex] = levels[vertex].max(levels[to] + 1);
                    path[top].1 += 1;
                }
            }
        }
    }
    (levels, cycles)
}

/// For each vertex, whether it is one of `roots` or a path leads to it from one.
pub fn reachable(edges: &[Vec<usize>], roots: impl IntoIterator<Item = usize>) -> Vec<bool> {
    let mut seen = vec![false; edges.len()];
    let mut open: Vec<usize> = roots.into_iter().collect();
    while let Some(vertex) = open.pop() {
        if !std::mem::replace(&mut seen[vertex], true) {
            open.extend(&edges[vertex]);
        }
    }
    seen
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_level_is_the_longest_path() {
        let (levels, cycles) = levels(&[vec![1, 2], vec![2], vec![], vec![]]);
        assert_eq!(levels, [2, 1, 0, 0]);
        assert!(cycles.is_empty());
    }

    #[test]
    fn a_cycle_is_named_without_the_path_that_leads_to_it() {
        assert_eq!(levels(&[vec![1], vec![2], vec![1], vec![3]]).1, [vec![1, 2], vec![3]]);
    }

    #[test]
    fn reach_follows_edges_forwards() {
        assert_eq!(reachable(&[vec![1], vec![2], vec![]], [1]), [false, true, true]);
    }
}
