"""The most that a scenario may ask for. Each is far above real use and is refused at once."""

FILE_BYTES = 64 << 20
NODES = 2_000
EDGES = 20_000
SAMPLES = 1_000_000_000
RECORDED_VALUES = 100_000_000
DELAY_PERIODS = 100
CARRIER_PERIODS = 64
SUBSTEPS = 100_000
