"""Ma, Goldfarb and Chen's experiments, and the cases in which `--exact` goes past them."""

from pathlib import Path

from papers import fpca_beyond, fpca_random, fpca_real

# Each writes one Markdown file, and can be run alone.
EXPERIMENTS = (
    fpca_random.tables_2_and_3,
    fpca_random.tables_4_and_5,
    fpca_random.sampled_columns,
    fpca_random.table_6,
    fpca_random.table_7,
    fpca_real.tables_8_and_9,
    fpca_real.table_10,
    fpca_real.inpainting,
    fpca_real.jester,
    fpca_beyond.hard_cases,
    fpca_beyond.conditioning,
)


def run(quick: bool, out: Path) -> None:
    for experiment in EXPERIMENTS:
        experiment(quick, out)
