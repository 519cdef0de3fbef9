// Missing says which servers the tests would skip, and what to install.
package main

import (
	"fmt"

	"github.com/connectionpool/connectionpool/internal/testkit/testdb"
)

func main() {
	for _, err := range testdb.Missing() {
		fmt.Println("some tests will be skipped:", err)
	}
}
