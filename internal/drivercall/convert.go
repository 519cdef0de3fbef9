package drivercall

import (
	"database/sql/driver"
	"errors"
	"fmt"
)

// ConvertValue asks each converter in the order that package driver documents,
// until one does not skip. stmt may be nil.
func ConvertValue(conn driver.Conn, stmt driver.Stmt, arg *driver.NamedValue) error {
	checker, ok := stmt.(driver.NamedValueChecker)
	if !ok {
		checker, ok = conn.(driver.NamedValueChecker)
	}
	err := driver.ErrSkip
	if ok {
		err = checker.CheckNamedValue(arg)
	}
	if columns, ok := stmt.(driver.ColumnConverter); ok && errors.Is(err, driver.ErrSkip) {
		err = convertForColumn(columns, stmt.NumInput(), arg)
	}
	if errors.Is(err, driver.ErrSkip) {
		arg.Value, err = driver.DefaultParameterConverter.ConvertValue(arg.Value)
	}
	return err
}

func convertForColumn(columns driver.ColumnConverter, count int, arg *driver.NamedValue) (err error) {
	if count >= 0 && arg.Ordinal > count {
		return nil // there is no such column, which the count of the arguments shows
	}
	value := arg.Value
	if _, ok := value.(driver.Valuer); ok {
		if value, err = driver.DefaultParameterConverter.ConvertValue(value); err != nil {
			return err
		}
	}
	converted, err := columns.ColumnConverter(arg.Ordinal - 1).ConvertValue(value)
	if err != nil {
		return err
	}
	if !driver.IsValue(converted) {
		return fmt.Errorf("the driver converted %T to %T, which is not a driver.Value", value, converted)
	}
	arg.Value = converted
	return nil
}
