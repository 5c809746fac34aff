"""Any function over a grid: chunks, devices, clusters and resumable stores."""
