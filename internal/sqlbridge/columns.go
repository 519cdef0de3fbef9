package sqlbridge

import (
	"database/sql/driver"
	"reflect"
)

// columns is what a driver says of a result's columns at one point. Some, such as SQLite's, go by the values in the present row.
type columns struct {
	names []string
	types []columnType
}

type columnType struct {
	scanType       reflect.Type
	databaseType   string
	length         optional[int64]
	nullable       optional[bool]
	precisionScale optional[[2]int64]
}

type optional[T any] struct {
	value T
	ok    bool
}

// columnTypeOf asks the driver about one column.
func columnTypeOf(raw driver.Rows, i int) columnType {
	return columnType{scanTypeOf(raw, i), databaseTypeOf(raw, i), lengthOf(raw, i), nullableOf(raw, i), precisionScaleOf(raw, i)}
}

func scanTypeOf(raw driver.Rows, i int) reflect.Type {
	if raw, ok := raw.(driver.RowsColumnTypeScanType); ok {
		return raw.ColumnTypeScanType(i)
	}
	return reflect.TypeFor[any]()
}

func databaseTypeOf(raw driver.Rows, i int) (name string) {
	if raw, ok := raw.(driver.RowsColumnTypeDatabaseTypeName); ok {
		name = raw.ColumnTypeDatabaseTypeName(i)
	}
	return name
}

func lengthOf(raw driver.Rows, i int) (length optional[int64]) {
	if raw, ok := raw.(driver.RowsColumnTypeLength); ok {
		length.value, length.ok = raw.ColumnTypeLength(i)
	}
	return length
}

func nullableOf(raw driver.Rows, i int) (nullable optional[bool]) {
	if raw, ok := raw.(driver.RowsColumnTypeNullable); ok {
		nullable.value, nullable.ok = raw.ColumnTypeNullable(i)
	}
	return nullable
}

func precisionScaleOf(raw driver.Rows, i int) (size optional[[2]int64]) {
	if raw, ok := raw.(driver.RowsColumnTypePrecisionScale); ok {
		size.value[0], size.value[1], size.ok = raw.ColumnTypePrecisionScale(i)
	}
	return size
}

func (r *rows) Columns() (names []string) {
	if s := r.queue.Enter(); s != nil {
		return s.columns.names
	}
	defer r.queue.Leave()
	_ = r.call(func() error { // if the rows were cut short, Next says so
		names = r.raw.Columns()
		return nil
	})
	return names
}

// askAboutColumn returns what kept finds in a step that was read ahead, or else what ask finds in the driver's rows.
// It has no error to return: if the rows were cut short, Next or Close says so.
func askAboutColumn[T any](r *rows, i int, kept func(columnType) T, ask func(driver.Rows, int) T) T {
	if s := r.queue.Enter(); s != nil {
		return kept(s.columns.types[i])
	}
	defer r.queue.Leave()
	answer := ask(nil, i)
	_ = r.call(func() error {
		answer = ask(r.raw, i)
		return nil
	})
	return answer
}

func (r *rows) ColumnTypeScanType(i int) reflect.Type {
	return askAboutColumn(r, i, func(t columnType) reflect.Type { return t.scanType }, scanTypeOf)
}

func (r *rows) ColumnTypeDatabaseTypeName(i int) string {
	return askAboutColumn(r, i, func(t columnType) string { return t.databaseType }, databaseTypeOf)
}

func (r *rows) ColumnTypeLength(i int) (int64, bool) {
	length := askAboutColumn(r, i, func(t columnType) optional[int64] { return t.length }, lengthOf)
	return length.value, length.ok
}

func (r *rows) ColumnTypeNullable(i int) (bool, bool) {
	nullable := askAboutColumn(r, i, func(t columnType) optional[bool] { return t.nullable }, nullableOf)
	return nullable.value, nullable.ok
}

func (r *rows) ColumnTypePrecisionScale(i int) (precision, scale int64, ok bool) {
	size := askAboutColumn(r, i, func(t columnType) optional[[2]int64] { return t.precisionScale }, precisionScaleOf)
	return size.value[0], size.value[1], size.ok
}
