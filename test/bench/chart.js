const COLOURS = { larder: '#2f9e6e', restic: '#8b949e', borg: '#b8a47e' };
const [WIDTH, LEFT, BAR, GROUP] = [720, 250, 15, 64];

/** An SVG of `[{ title, seconds: { larder, restic, borg } }]`, each group scaled to its slowest tool. */
export function chart(groups) {
  const parts = groups.flatMap(({ title, seconds }, group) => {
    const bars = Object.entries(COLOURS).filter(([tool]) => seconds[tool]);
    const slowest = Math.max(...bars.map(([tool]) => seconds[tool]));
    const top = 12 + group * GROUP;
    return [
      `<text x="12" y="${top + 12}" font-weight="600">${title}</text>`,
      ...bars.flatMap(([tool, colour], row) => {
        const width = Math.round(((WIDTH - LEFT - 110) * seconds[tool]) / slowest);
        const y = top + row * (BAR + 2);
        return [
          `<rect x="${LEFT}" y="${y}" width="${width}" height="${BAR}" rx="3" fill="${colour}"/>`,
          `<text x="${LEFT + width + 6}" y="${y + 12}">${tool} ${seconds[tool].toFixed(1)} s</text>`,
        ];
      }),
    ];
  });
  const size = `width="${WIDTH}" height="${groups.length * GROUP + 10}"`;
  return `<svg xmlns="http://www.w3.org/2000/svg" ${size} font-family="sans-serif" font-size="13" fill="#1f2328">
<title>Seconds taken by larder, restic and borg; shorter is better</title>
<rect ${size} rx="8" fill="#f6f8fa"/>
${parts.join('\n')}
</svg>
`;
}
