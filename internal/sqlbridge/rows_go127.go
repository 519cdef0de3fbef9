//go:build go1.27

package sqlbridge

import (
	"bytes"
	"database/sql"
	"database/sql/driver"
)

// withColumnScanner offers driver.RowsColumnScanner only if the driver does,
// because database/sql then never calls Next.
func withColumnScanner(r *heldRows) (_ driver.Rows, scansItself bool) {
	if _, ok := r.raw.(driver.RowsColumnScanner); ok {
		return scanningRows{r}, true
	}
	return r, false
}

type scanningRows struct{ *heldRows }

func (r scanningRows) NextRow() error {
	return r.call(func() error { return r.note(r.raw.(driver.RowsColumnScanner).NextRow()) })
}

func (r scanningRows) ScanColumn(ctx driver.ScanContext, i int, dest any) error {
	return r.call(func() error {
		err := r.raw.(driver.RowsColumnScanner).ScanColumn(ctx, i, dest)
		if raw, ok := dest.(*sql.RawBytes); ok && err == nil {
			*raw = bytes.Clone(*raw) // as in Next
		}
		return err
	})
}
