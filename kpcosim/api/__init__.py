"""The functions and results behind `kpcosim.__all__`. Import them from `kpcosim`."""
