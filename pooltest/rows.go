package pooltest

import (
	"database/sql"
	"database/sql/driver"
	"io"
	"reflect"
)

// buffered is a whole result, so that the connection is free while it is read.
type buffered struct {
	sets    []resultSet
	onClose func()
}

type resultSet struct {
	types []*sql.ColumnType
	rows  [][]any
}

func (b *buffered) fill(rows *sql.Rows) error {
	b.sets = nil
	for more := true; more; more = rows.NextResultSet() {
		types, err := rows.ColumnTypes()
		if err != nil {
			return err
		}
		set := resultSet{types: types}
		for rows.Next() {
			row, dest := make([]any, len(types)), make([]any, len(types))
			for i := range row {
				dest[i] = &row[i]
			}
			if err := rows.Scan(dest...); err != nil {
				return err
			}
			set.rows = append(set.rows, row)
		}
		b.sets = append(b.sets, set)
	}
	return rows.Err()
}

func (b *buffered) Columns() []string {
	var names []string
	for _, column := range b.sets[0].types {
		names = append(names, column.Name())
	}
	return names
}

func (b *buffered) Next(dest []driver.Value) error {
	set := &b.sets[0]
	if len(set.rows) == 0 {
		return io.EOF
	}
	for i, value := range set.rows[0] {
		dest[i] = value
	}
	set.rows = set.rows[1:]
	return nil
}

func (b *buffered) Close() error {
	b.onClose()
	return nil
}

func (b *buffered) HasNextResultSet() bool { return len(b.sets) > 1 }

func (b *buffered) NextResultSet() error {
	if !b.HasNextResultSet() {
		return io.EOF
	}
	b.sets = b.sets[1:]
	return nil
}

func (b *buffered) column(i int) *sql.ColumnType            { return b.sets[0].types[i] }
func (b *buffered) ColumnTypeScanType(i int) reflect.Type   { return b.column(i).ScanType() }
func (b *buffered) ColumnTypeDatabaseTypeName(i int) string { return b.column(i).DatabaseTypeName() }
func (b *buffered) ColumnTypeLength(i int) (int64, bool)    { return b.column(i).Length() }
func (b *buffered) ColumnTypeNullable(i int) (bool, bool)   { return b.column(i).Nullable() }

func (b *buffered) ColumnTypePrecisionScale(i int) (int64, int64, bool) {
	return b.column(i).DecimalSize()
}
