// Package mocks has gomock mocks of connectionpool's Querier and Dialer.
package mocks

//go:generate go run github.com/golang/mock/mockgen@v1.6.0 -destination mocks.go -package mocks -write_package_comment=false github.com/connectionpool/connectionpool Querier,Dialer
