package sqlite

import (
	"database/sql/driver"
	"regexp"
	"strconv"
	"time"
)

// By default the driver stores a time as its String method prints it, but can read back only some of those. This file
// sees to it that every time comes back equal. What is stored stays in that form, so it compares with older rows as before.

// CheckNamedValue has a time stored in UTC if its text would stand for another instant.
func (*conn) CheckNamedValue(arg *driver.NamedValue) (err error) {
	arg.Value, err = driver.DefaultParameterConverter.ConvertValue(arg.Value)
	if t, isTime := arg.Value.(time.Time); isTime {
		// The text has no seconds in its offset, and the name UTC overrides the offset.
		if name, offset := t.Zone(); offset%60 != 0 || name == "UTC" && offset != 0 {
			arg.Value = t.UTC()
		}
	}
	return err
}

// driverRows are the methods that the driver's rows have.
type driverRows interface {
	driver.RowsColumnTypeDatabaseTypeName
	driver.RowsColumnTypeLength
	driver.RowsColumnTypeNullable
	driver.RowsColumnTypePrecisionScale
	driver.RowsColumnTypeScanType
}

// rows read the times that the driver has given up on.
type rows struct {
	driverRows
	textToTime bool // the driver looks for times in columns with no declared type too
}

func (d *Dialer) withTimes(raw driver.Rows) driver.Rows { return &rows{raw.(driverRows), d.textToTime} }

func (r *rows) Next(dest []driver.Value) error {
	if err := r.driverRows.Next(dest); err != nil {
		return err
	}
	for i, value := range dest {
		if text, isText := value.(string); isText && r.holdsTimes(i) {
			if t, isTime := parseTime(text); isTime {
				dest[i] = t
			}
		}
	}
	return nil
}

func (r *rows) holdsTimes(column int) bool {
	declared := r.ColumnTypeDatabaseTypeName(column)
	return declared == "DATE" || declared == "DATETIME" || declared == "TIMESTAMP" || declared == "" && r.textToTime
}

// printedTime matches a year, the rest up to the offset, and any name of a zone.
var printedTime = regexp.MustCompile(`^(-?\d{4,})(-\d\d-\d\d \d\d:\d\d:\d\d(?:\.\d+)? [-+]\d{4}) `)

func parseTime(text string) (_ time.Time, isTime bool) {
	match := printedTime.FindStringSubmatch(text)
	if match == nil {
		return time.Time{}, false
	}
	// Package time reads only years of four digits, so a leap year stands in.
	const standIn = 2000
	year, yearErr := strconv.Atoi(match[1])
	t, err := time.ParseInLocation("2006-01-02 15:04:05.999999999 -0700", strconv.Itoa(standIn)+match[2], time.UTC)
	return t.AddDate(year-standIn, 0, 0), yearErr == nil && err == nil
}
