/** Longer than any valid name, and short enough that comparing stays cheap. */
const MAX_NAME_LENGTH = 64;

/** Insertions, deletions, replacements and swaps of neighbours that turn `a` into `b`. */
function editDistance(a: string, b: string): number {
  let twoBack: number[] = [];
  let previous = Array.from({ length: b.length + 1 }, (_, j) => j);
  for (let i = 1; i <= a.length; i++) {
    const row = [i];
    for (let j = 1; j <= b.length; j++) {
      const replace = previous[j - 1] + (a[i - 1] === b[j - 1] ? 0 : 1);
      const swapped = i > 1 && j > 1 && a[i - 1] === b[j - 2] && a[i - 2] === b[j - 1];
      row[j] = Math.min(previous[j] + 1, row[j - 1] + 1, replace);
      if (swapped) row[j] = Math.min(row[j], twoBack[j - 2] + 1);
    }
    [twoBack, previous] = [previous, row];
  }
  return previous[b.length];
}

/** The end of a message that names the nearest candidate, or "" if none is near. */
export function didYouMean(name: string, candidates: Iterable<string>): string {
  if (name.length > MAX_NAME_LENGTH) return "";
  const wanted = name.toLowerCase();
  let best = "";
  let bestDistance = Infinity;
  for (const candidate of candidates) {
    const known = candidate.toLowerCase();
    const part = wanted.length >= 4 && known.includes(wanted);
    // Half a name (pool_size for default_pool_size) ranks just behind a slip of two letters.
    const distance = Math.min(editDistance(wanted, known), part ? 2 + known.length / 100 : 99);
    const near = part || distance <= Math.max(1, wanted.length / 2.5);
    if (near && distance < bestDistance) [best, bestDistance] = [candidate, distance];
  }
  return best && `; did you mean ${best}?`;
}
