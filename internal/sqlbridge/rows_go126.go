//go:build !go1.27

package sqlbridge

import "database/sql/driver"

// Before Go 1.27 drivers cannot scan columns themselves.
func withColumnScanner(r *heldRows) (_ driver.Rows, scansItself bool) { return r, false }
